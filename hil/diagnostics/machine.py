"""What about this machine bears on a tick, and what to change."""

import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

from hil.host.realtime import RealtimeSettings, realtime_settings, throttled_share, usable_cpus

_QUICK_CLOCKS = ("tsc", "arch_sys_counter", "kvm-clock", "hyperv_clocksource_tsc_page")
_NOTICEABLE = 0.005


def _read(path: str) -> str | None:
    with suppress(OSError):
        return Path(path).read_text().strip()
    return None


def stolen_seconds(cpu: int | None) -> float:
    """How long, since it started, a hypervisor has kept this core waiting; for None, all of them together."""
    lines = (line.split() for line in (_read("/proc/stat") or "").splitlines())
    name = "cpu" if cpu is None else f"cpu{cpu}"
    return next((int(line[8]) / os.sysconf("SC_CLK_TCK") for line in lines if line[0] == name), 0.0)


def host_facts(cpu: int) -> dict[str, Any]:
    """Of a Linux machine. `cpu` is the core that a tick would have."""
    with realtime_settings(RealtimeSettings(None, 1, True), None, lambda warning: None) as granted:
        pass
    spans = [part.split("-") for part in (_read("/sys/devices/system/cpu/isolated") or "").split(",") if part]
    return {
        "system": f"{platform.system()} {platform.release()} on {platform.machine()}",
        "cpus": len(usable_cpus()),
        "load": os.getloadavg()[0],
        "virtual": " hypervisor" in (_read("/proc/cpuinfo") or ""),
        "preempt_rt": "PREEMPT_RT" in platform.version(),
        "isolated": any(int(span[0]) <= cpu <= int(span[-1]) for span in spans),
        "governor": _read(f"/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"),
        "clock_source": _read("/sys/devices/system/clocksource/clocksource0/current_clocksource"),
        "may_take_priority": granted["priority"] is not None,
        "may_lock_memory": granted["memory_locked"],
        "throttled_share": throttled_share(),
    }


def advice(facts: dict[str, Any], cpu: int) -> list[str]:
    """What would help most comes first. The `facts` include the `stolen_share` and the `longest_stall_s`."""
    stolen, stalls = facts["stolen_share"], facts["longest_stall_s"] > 200e-6
    rules = [
        (
            stolen > _NOTICEABLE,
            f"The hypervisor took {stolen:.1%} of the core's time, which no setting in here can win back. "
            "Use dedicated cores, or a physical machine.",
        ),
        (facts["cpus"] < 2, "Telemetry and recording must share the only core with the tick. Use two or more."),
        (
            facts["load"] > facts["cpus"] - 0.5,
            f"The load was {facts['load']:.1f} before this began. Stop other work, or give --priority.",
        ),
        (
            facts["governor"] not in (None, "performance"),
            f"The core's governor is {facts['governor']}. Run: cpupower frequency-set -g performance",
        ),
        (
            facts["clock_source"] not in (None, *_QUICK_CLOCKS),
            f"The clock source is {facts['clock_source']}, which is slow to read. See why the kernel refused tsc.",
        ),
        (
            not facts["may_take_priority"],
            "--priority would be refused. Allow rtprio 99 in /etc/security/limits.conf; a container needs SYS_NICE.",
        ),
        (
            not facts["may_lock_memory"],
            "--lock-memory would be refused. Allow unlimited memlock in limits.conf; a container needs IPC_LOCK.",
        ),
        (
            facts["may_take_priority"] and facts["throttled_share"] > 0,
            "Before using --priority above 3 kHz, run: sysctl kernel.sched_rt_runtime_us=-1",
        ),
        (
            stalls and not facts["isolated"] and facts["cpus"] > 1,
            f"Other work can interrupt CPU {cpu}. Boot with isolcpus={cpu} nohz_full={cpu}, and give --cpu {cpu}.",
        ),
        (
            stalls and not (facts["preempt_rt"] or facts["virtual"]),
            "A PREEMPT_RT kernel would shorten the longest stalls.",
        ),
    ]
    return [text for applies, text in rules if applies]
