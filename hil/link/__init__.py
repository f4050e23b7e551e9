"""Protocols 1 and 2: messages, sessions and the ZeroMQ transport."""
