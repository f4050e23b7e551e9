"""`make loops`: the verdicts, the margins and short runs of many seeded loops, against separate code."""

import argparse
import logging
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from tests.loops.compare import compare_margins, compare_trace, compare_verdict
from tests.loops.draw import features, solved


def survey(seed):
    """Return a loop's features, the truth and the verdict as a pair, and all the differences."""
    logging.getLogger("hil").setLevel(logging.ERROR)  # half the loops are meant to be unstable
    verdict, differences = compare_verdict(seed)
    return features(seed), (solved(seed)[1], verdict), differences + compare_margins(seed) + compare_trace(seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=500, help="the number of loops")
    seeds, drawn, verdicts, quantities = range(parser.parse_args().count), Counter(), Counter(), {}
    with ProcessPoolExecutor() as pool:
        for names, pair, differences in tqdm(pool.map(survey, seeds), total=len(seeds), disable=None):
            drawn.update(names)
            verdicts[pair] += 1
            for one in differences:
                is_column = one.name.startswith(("reading_", "voltage_"))
                quantities.setdefault("trace" if is_column else one.name, []).append(one)
                if not one.agrees:
                    tqdm.write(f"seed {one.seed}, {one.name}: it is {one.wanted}, but hil gives {one.found}")

    for name, count in sorted(drawn.items()):
        print(f"{count:6} {name}")
    print()
    for (truth, verdict), count in sorted(verdicts.items()):
        print(f"{count:6} are {truth:8} and were called {verdict}")
    print(f"\n{'quantity':17}{'compared':>9}{'contradictions':>16}{'worst difference':>18}{'at seed':>9}")
    for name, differences in quantities.items():
        worst, wrong = max(differences, key=lambda one: one.size), sum(not one.agrees for one in differences)
        print(f"{name:17}{len(differences):9}{wrong:16}{worst.size:18.2g}{worst.seed if worst.size else '':>9}")
    return not all(one.agrees for differences in quantities.values() for one in differences)


if __name__ == "__main__":
    sys.exit(main())
