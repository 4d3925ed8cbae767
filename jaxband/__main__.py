"""`python -m jaxband [picture.png]`: a band on a sample from the paper's mixture."""

import argparse

import jax
import numpy as np

import jaxband as jb


def main() -> None:
    """Print the band and whether it holds the true line, and draw it if asked."""
    parser = argparse.ArgumentParser(prog="python -m jaxband", description=__doc__)
    parser.add_argument(
        "picture", nargs="?", help="save the band's picture here (needs matplotlib)"
    )
    picture = parser.parse_args().picture

    truth = jb.GaussianMixture([0.5, 0.5], [[-1.5, 0.0], [1.5, 0.0]], [0.8 * np.eye(2)] * 2)
    data, start = truth.sample(jax.random.key(0), 10_000), [-0.3, 1.0]
    band = jb.confidence_band(jax.random.key(1), data, start)
    true_line = jb.gradient_line(truth, start)(band.times)
    print(band)
    print(f"It holds the true line: {bool(band.contains(true_line))}")
    if picture:
        ax = jb.plot_band(band, data, labels=["estimate and 95% band"])
        ax.plot(*true_line.T, "--", color="black", label="true line", zorder=4)
        ax.set(xlim=(-3.2, 2.4), ylim=(-1.7, 1.9), aspect="equal")
        ax.legend(loc="lower right")
        ax.figure.savefig(picture, dpi=130, bbox_inches="tight")  # type: ignore[union-attr]
        print(f"Saved {picture}")


if __name__ == "__main__":
    main()
