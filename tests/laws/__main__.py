"""`make laws`: the verdicts on many seeded laws, each in four forms, against exact arithmetic."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from tests.laws.draw import compare

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laws", type=int, default=1080, help="every 360 cover each family, size and feedthrough")
    seeds, counts = range(parser.parse_args().laws), Counter()
    with ProcessPoolExecutor() as pool:
        for seed, results in enumerate(tqdm(pool.map(compare, seeds), total=len(seeds), disable=None)):
            for form, exact, found in results:
                counts[exact, found] += 1
                if found != exact:
                    tqdm.write(f"seed {seed}, {form}: it is {exact}, but the verdict is {found}")
    for (exact, found), count in sorted(counts.items()):
        print(f"{count:6} are {exact:14} and were called {found}")
    sys.exit(any(exact != found for exact, found in counts))
