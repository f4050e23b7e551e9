// This controller damps the `bimorph` config under sampled coupling. It follows docs/protocol.md.
// Run `npm install` in this folder and start `hil serve bimorph`. Then run `node controller.mjs [ENDPOINT]`.
import { decode, encode } from "@msgpack/msgpack";
import { Dealer } from "zeromq";

// The law goes from the tip's angular rate to a moment: G(s) = D + GAIN·s/(s² + WIDTH·s + CENTRE²).
const D = 5e-5;
const GAIN = 0.175;
const WIDTH = 350;
const CENTRE = 350;
const MODEL = { angle: { A: [[0, 1], [-(CENTRE ** 2), -WIDTH]], b: [0, 1], c: [0, GAIN], d: D } };

// A session holds all of the state, so a new one forgets everything.
class Session {
  state = [0, 0];
  last = null;
  volts = 0;

  constructor(welcome) {
    this.number = welcome.session;
    this.timeStep = welcome.time_step;
    this.sensorGain = welcome.sensor_gain[0];
    this.actuatorGain = welcome.actuator_gain[0];
  }

  // This is one Crank-Nicolson step, as in docs/model.md, over which the angle changes by `motion`.
  step(motion) {
    const [x, v] = this.state;
    const h = this.timeStep / 2;
    const mean = (v + motion / 2 - h * CENTRE ** 2 * x) / (1 + h * WIDTH + (h * CENTRE) ** 2);
    this.state = [x + 2 * h * mean, 2 * mean - v];
    this.volts = -(GAIN * this.state[1] + (D * motion) / this.timeStep) / this.actuatorGain;
  }

  // The first tick has no motion, a repeated tick takes no step, and a gap is crossed evenly.
  answer(tick, charge) {
    const angle = charge / this.sensorGain;
    const ticks = this.last ? tick - this.last.tick : 0;
    for (let i = 0; i < ticks; i++) this.step((angle - this.last.angle) / ticks);
    this.last = { tick, angle };
    return this.volts;
  }
}

// With `immediate`, a send waits for a plant that is away, so it needs a timeout as a receive does.
const socket = new Dealer({ immediate: true, linger: 200, sendTimeout: 1000, receiveTimeout: 1000 });

// The socket reports a timeout as EAGAIN. Any other error is a real one.
function ignoreTimeout(error) {
  if (error.code !== "EAGAIN") throw error;
}

const send = (...message) => socket.send(encode(message)).catch(ignoreTimeout);
const receive = () => socket.receive().then(([frame]) => decode(frame), ignoreTimeout);
const hello = (session) => send("hello", { protocol: 1, name: "javascript", model: MODEL, resume: session?.number });

async function run() {
  let session = null;
  await hello(session);
  for (;;) {
    const [kind, ...items] = (await receive()) ?? ["silence"];
    if (kind === "silence") {
      await hello(session);
    } else if (kind === "welcome") {
      session = new Session(items[0]);
      if (items[0].coupling !== "sampled" || !session.sensorGain || !session.actuatorGain) {
        const reason = "this controller needs sampled coupling and an angle channel";
        await send("bye", session.number, { reason });
        throw new Error(reason);
      }
      await send("ready", session.number, {});
    } else if (kind === "sense") {
      const [number, tick, charge] = items;
      if (number !== session?.number || (session.last && tick < session.last.tick)) continue;
      await send("drive", number, tick, session.answer(tick, charge), 0);
    } else if (kind === "bye") {
      if (items[1].reason !== "timeout") return;
      session = null;
    } else if (kind === "error") {
      throw new Error(items[0].message);
    }
  }
}

try {
  socket.connect(process.argv[2] ?? process.env.HIL_ENDPOINT ?? "tcp://127.0.0.1:5555");
  await run();
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  socket.close();
}
