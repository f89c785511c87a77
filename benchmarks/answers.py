"""How well `expect` and `derive` know a tail, beside plain draws of the same model, and what they cost.

    python -m benchmarks.answers

The truth is the model's own: `probability` for a box, and a marginal's `sf` for one column.
"""

import time

import numpy as np

import copulorpe as cl

ROWS = 1 << 17


def main() -> None:
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, 5000))
    model = cl.fit({"a": a, "b": 0.6 * a + 0.8 * noise}, structure="tensor")
    plain = model.sample(ROWS, rng=0)
    model.expect(lambda rows: rows["a"])

    print(f"{'both columns below':>20}{'exact':>11}{'expect':>11}{'its error':>11}{'plain':>11}{'CPU s':>8}")
    for level in (1e-2, 1e-4, 1e-6):
        tops = {name: marginal.ppf(level) for name, marginal in model.marginals.items()}

        def is_inside(rows, tops=tops):
            return (rows["a"] <= tops["a"]) & (rows["b"] <= tops["b"])

        exact = model.probability({name: (None, top) for name, top in tops.items()}).value
        began = time.process_time()
        value, error = model.expect(is_inside)
        seconds = time.process_time() - began
        counted = float(is_inside(plain).mean())
        print(f"{level:20g}{exact:11.3g}{value:11.3g}{error:11.1g}{counted:11.3g}{seconds:8.2f}")

    levels = np.array([1e-2, 1e-4, 1e-6, 1e-8])
    derived = model.derive(lambda rows: rows["a"])
    ratios = derived.sf(model.marginals["a"].isf(levels)) / levels
    print("derive's sf over the exact one:", ", ".join(f"{r:.3f} at {p:g}" for r, p in zip(ratios, levels)))


if __name__ == "__main__":
    main()
