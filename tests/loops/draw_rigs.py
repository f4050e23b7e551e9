"""Draw a small patch rig, with its channels and their signal chains."""

from hil.plant.modes import modes_of
from tests.loops.exact_plant import rig_of

SENSORS = ("displacement", "velocity", "acceleration", "strain", "charge", "voltage")

# Nodes lie on twentieths of the length, so that no element is tiny.
_STATIONS = ((1, 4), (5, 8), (10, 13))
_POINTS = (8, 13, 16, 20)


def pick(random, options):
    return options[random.integers(len(options))]


def between(random, low, high):
    """Return a number whose logarithm is uniform."""
    return float(low * (high / low) ** random.random())


def draw_beam(random):
    length, ratio = round(random.uniform(0.2, 0.6), 2), between(random, 0.003, 0.03)
    layer = {"material": pick(random, ("aluminium", "steel", "brass")), "thickness": random.uniform(1e-3, 3e-3)}
    dampings = (
        {"damping_ratio": ratio},
        {"damping_ratio": 0.02, "modal_damping": [ratio / 2, ratio]},
        {"rayleigh": {"stiffness": between(random, 2e-5, 3e-4)}},
        {"rayleigh": {"mass": between(random, 0.2, 3), "stiffness": between(random, 2e-6, 5e-5)}},
    )
    beam = {"length": length, "width": 0.03, "layers": [layer], **pick(random, dampings)}
    if random.random() < 0.25:
        beam["clamp_stiffness"] = between(random, 50, 2000)
    if random.random() < 0.3:
        at = length * pick(random, _POINTS) / 20
        beam["masses"] = [{"at": at, "mass": between(random, 2e-3, 3e-2), "inertia": pick(random, (0.0, 1e-6))}]
    return beam


def draw_patches(random, length):
    """Return one to four patches. They fill the stations from the root on, often in pairs that face each other."""
    count, places = random.integers(1, 5), []
    for station in _STATIONS:
        sides = pick(random, (("top", "bottom"), ("bottom", "top"), ("top", "bottom"), ("top",), ("both",)))
        places += [(side, *station) for side in sides]
    patches = {}
    for index, (side, start, end) in enumerate(places[:count]):
        patches[f"p{index}"] = patch = {
            "side": side,
            "start": length * start / 20,
            "length": length * (end - start) / 20,
            "width": random.uniform(0.015, 0.03),
            "thickness": random.uniform(2e-4, 5e-4),
            "material": pick(random, ("PZT-5A", "PZT-5H")),
            "gain_factor": pick(random, (1.0, 1.0, 0.8, -0.9)),
        }
        if side == "both":
            patch["wiring"] = pick(random, ("parallel", "series"))
    return patches


def draw_actuators(random, count, length, free):
    """Return the actuators, and take the patches that they drive out of `free`."""
    actuators = {}
    for name in ("drive", "aux", "third")[:count]:
        if free and random.random() < 0.75:
            in_pair = len(free) > 2 and random.random() < 0.2
            actuators[name] = {"patch": [free.pop(0), free.pop(0)] if in_pair else free.pop(0)}
        else:
            at = length * pick(random, _POINTS) / 20
            actuators[name] = {"kind": "force", "at": at, "gain": between(random, 1e-3, 1)}
    return actuators


def draw_sensors(random, length, free, actuators):
    """Return one to four sensors. A charge sensor may read a driven patch, and a strain gauge may lie on a patch."""
    sensors, driven = {}, [keys["patch"] for keys in actuators.values() if "patch" in keys]
    for name in ("s3", "s1", "s4", "s2")[: random.integers(1, 5)]:
        kind = pick(random, SENSORS + ("charge", "voltage") * 2 * bool(free))
        if kind in ("charge", "voltage") and free:
            keys = {"kind": kind, "patch": free.pop(0)}
        elif kind in ("charge", "voltage") and driven:
            keys = {"kind": "charge", "patch": pick(random, driven)}
        elif kind in ("displacement", "velocity", "acceleration"):
            keys = {"kind": kind, "at": length * pick(random, (1.0, random.uniform(0.2, 1)))}
        else:
            keys = {
                "kind": "strain",
                "at": length * random.uniform(0.06, 0.39),
                "side": pick(random, ("top", "bottom")),
            }
        usual = {"displacement": 1e3, "strain": 1e6, "charge": 1e7}.get(keys["kind"], 0.1)
        sensors[name] = keys | {"gain": pick(random, (1.0, usual, usual * between(random, 0.1, 10)))}
    return sensors


def draw_rig(random, single):
    """Return a rig with no signal chain. Its first mode turns by 0.03 to 0.3 rad in a tick."""
    beam = draw_beam(random)
    length = beam["length"]
    patches = draw_patches(random, length)
    free = list(patches)
    actuators = draw_actuators(random, 1 if single else pick(random, (1, 2, 2, 3)), length, free)
    shunted = [free.pop(0) for _ in range(min(len(free), pick(random, (0, 0, 0, 0, 1, 1, 2))))]
    sensors = draw_sensors(random, length, free, actuators)

    nodes = [part["at"] for part in (*actuators.values(), *beam.get("masses", ())) if "at" in part]
    nodes += [patch["start"] + share * patch["length"] for patch in patches.values() for share in (0, 1)]
    beam["elements"] = max(int(random.integers(4, 15)), len({round(20 * at / length) for at in (*nodes, length)}))
    data = {
        "beam": beam,
        "patch": patches,
        "actuator": actuators,
        "sensor": sensors,
        "initial": {"tip_deflection": 1e-3},
    }
    if random.random() < 0.2:
        data["tip"] = {"mass": between(random, 1e-3, 2e-2)}

    omega = float(modes_of(rig_of(data)).frequencies[0])
    for name in shunted:
        impedance = 1 / (omega * 1e-7)  # a patch has about 100 nF
        inductance = pick(random, (0.0, impedance / omega * between(random, 0.03, 2)))
        shunt = {"patch": name, "resistance": impedance * between(random, 0.05, 2), "inductance": inductance}
        data.setdefault("shunt", {})[f"across_{name}"] = shunt
    data["loop"] = {
        "time_step": float(f"{between(random, 0.03, 0.3) / omega:.2g}"),
        "coupling": "sampled",
        "integrator": pick(random, ("exponential", "exponential", "crank-nicolson")),
        "delay_ticks": pick(random, (0, 0, 0, 1, 1, 2, 3, 4, 5)),
    }
    return data


def add_chains(random, data, wirings):
    """Give a signal chain to some of the channels that the blocks use."""
    rate = 1 / data["loop"]["time_step"]
    for name, keys in data["actuator"].items():
        if any(name in wiring["actuators"] for wiring in wirings):
            if random.random() < 0.25:
                keys["bandwidth_hz"] = rate * between(random, 0.03, 1)
            if random.random() < 0.08:
                onset, decades = between(random, 0.003, 0.1), int(random.integers(1, 5))
                keys["creep"] = {"per_decade": random.uniform(0.01, 0.03), "onset": onset, "decades": decades}
            if random.random() < 0.2:
                keys["limit"] = between(random, 1, 100)
    for name, keys in data["sensor"].items():
        if any(name in wiring["sensors"] for wiring in wirings) and random.random() < 0.15:
            keys["leakage_time"] = between(random, 0.02, 2)
