"""The sockets that carry messages: libzmq, direct ZMTP and in-process, and their keys."""
