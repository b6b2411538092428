"""What `fit` chooses with plain defaults, on a clear signal and on pure noise.

python benchmarks/defaults.py [--draws 100]
"""

from __future__ import annotations

import argparse

from common import DOT, markdown, mean_and_error

import mixedsel


def outcomes(seed: int) -> dict[str, bool]:
    data, truth = mixedsel.simulate(1000, 1000, seed=seed)
    signal = mixedsel.fit(DOT, data)
    noise = mixedsel.fit(DOT, mixedsel.simulate(300, 1000, n_fixed=0, n_random=0, seed=seed).data)
    is_true = (signal.fixed_terms, signal.random_terms) == (truth.fixed_terms, truth.random_terms)
    return {
        "Gaussian, n = p = 1,000: exactly the true model": is_true,
        "Gaussian, n = p = 1,000: no ridge": signal.ridge == 0,
        "pure noise, n = 300, p = 1,000: no term": not noise.fixed_terms,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=100)
    draws = [outcomes(seed) for seed in range(parser.parse_args().draws)]
    rows = [[name, mean_and_error([draw[name] for draw in draws])] for name in draws[0]]
    print(markdown(["outcome", "share of draws"], rows))


if __name__ == "__main__":
    main()
