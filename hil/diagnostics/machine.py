"""Find the properties of this machine that affect a tick's timing, and advise what to change."""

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
    """Return the total seconds since boot in which the core `cpu` was ready to run, but a hypervisor did not run it.

    Linux calls this steal time. If `cpu` is None, return the sum over all cores.
    """
    lines = (line.split() for line in (_read("/proc/stat") or "").splitlines())
    name = "cpu" if cpu is None else f"cpu{cpu}"
    return next((int(line[8]) / os.sysconf("SC_CLK_TCK") for line in lines if line[0] == name), 0.0)


def host_facts(cpu: int) -> dict[str, Any]:
    """Return the properties of this Linux machine that affect timing. `cpu` is the core that would run the tick."""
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
    """Return advice for better timing on the core `cpu`, with the most useful advice first.

    `facts` is the result of `host_facts`, with the measured `stolen_share` and `longest_stall_s` added.
    """
    tips = []
    if (stolen := facts["stolen_share"]) > _NOTICEABLE:
        tips.append(
            f"The hypervisor took {stolen:.1%} of the core's time, and no setting on this machine can prevent that. "
            "Use dedicated cores, or a physical machine."
        )
    if facts["cpus"] < 2:
        tips.append("Telemetry and recording must share the only core with the tick. Use two or more.")
    if facts["load"] > facts["cpus"] - 0.5:
        tips.append(f"The load was {facts['load']:.1f} before the measurement. Stop other work, or give --priority.")
    if facts["governor"] not in (None, "performance"):
        tips.append(f"The core's governor is {facts['governor']}. Run: cpupower frequency-set -g performance")
    if (clock := facts["clock_source"]) not in (None, *_QUICK_CLOCKS):
        tips.append(f"The clock source is {clock}, which is slow to read. See why the kernel refused tsc.")
    if not facts["may_take_priority"]:
        tips.append(
            "--priority would be refused. Allow rtprio 99 in /etc/security/limits.conf; a container needs SYS_NICE."
        )
    if not facts["may_lock_memory"]:
        tips.append(
            "--lock-memory would be refused. Allow unlimited memlock in limits.conf; a container needs IPC_LOCK."
        )
    if facts["may_take_priority"] and facts["throttled_share"] > 0:
        tips.append("Before using --priority above 3 kHz, run: sysctl kernel.sched_rt_runtime_us=-1")
    stalls = facts["longest_stall_s"] > 200e-6
    if stalls and not facts["isolated"] and facts["cpus"] > 1:
        tips.append(
            f"Other work can interrupt CPU {cpu}. Boot with isolcpus={cpu} nohz_full={cpu}, and give --cpu {cpu}."
        )
    if stalls and not (facts["preempt_rt"] or facts["virtual"]):
        tips.append("A PREEMPT_RT kernel would shorten the longest stalls.")
    return tips
