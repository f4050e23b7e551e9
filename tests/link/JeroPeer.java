import org.msgpack.core.MessageBufferPacker;
import org.msgpack.core.MessagePack;
import org.msgpack.value.ArrayValue;
import org.msgpack.value.ValueFactory;
import org.zeromq.ZMQ;

/** A peer on JeroMQ and msgpack-java. It answers tick n with n + 1 volts, until the plant says anything else. */
public class JeroPeer {
    public static void main(String[] arguments) throws Exception {
        ZMQ.Socket socket = ZMQ.context(1).socket(ZMQ.DEALER);
        socket.connect(arguments[0]);
        MessageBufferPacker out = MessagePack.newDefaultBufferPacker();
        out.packArrayHeader(2).packString("hello").packMapHeader(2).packString("protocol").packInt(1);
        out.packString("name").packString("java ".repeat(60)); // long enough for a frame with an eight-byte length
        while (true) {
            socket.send(out.toByteArray(), 0);
            out.clear();
            ArrayValue in = MessagePack.newDefaultUnpacker(socket.recv(0)).unpackValue().asArrayValue();
            String kind = in.get(0).asStringValue().asString();
            if (kind.equals("welcome")) {
                out.packArrayHeader(3).packString("ready");
                out.packValue(in.get(1).asMapValue().map().get(ValueFactory.newString("session"))).packNil();
            } else if (kind.equals("sense")) {
                out.packArrayHeader(5).packString("drive").packValue(in.get(1)).packValue(in.get(2));
                out.packDouble(in.get(2).asIntegerValue().asLong() + 1).packFloat(0);
            } else {
                System.out.println(kind);
                System.exit(0);
            }
        }
    }
}
