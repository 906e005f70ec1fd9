"""Print the seconds of the library's fastest fit of DATA.npz with ANCHORS.csv. It also runs on the first release."""

import sys
import timeit

import numpy as np

import semikhorn_dist as sk


def main(data: str, table: str) -> None:
    arrays, listed = np.load(data), np.loadtxt(table, delimiter=",", skiprows=1)
    anchors, repeats = sk.Anchors(listed[:, 0].astype(int), listed[:, 1:]), 2 if "timestamps" in arrays else 4
    given = sk.open_dataset(data) if "timestamps" in arrays else arrays["csi"]
    print(min(timeit.repeat(lambda: sk.SemiKhorn().fit(given, anchors), number=1, repeat=repeats)), sk.__file__)


if __name__ == "__main__":
    main(*sys.argv[1:])
