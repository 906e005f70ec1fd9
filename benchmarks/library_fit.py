"""Print the seconds of the library's fastest fit of DATA.npz with ANCHORS.csv. It also runs on the first release."""

import sys
import timeit

import numpy as np

import semikhorn_dist as sk


def main(data: str, table: str) -> None:
    csi, listed = np.load(data)["csi"], np.loadtxt(table, delimiter=",", skiprows=1)
    anchors = sk.Anchors(listed[:, 0].astype(int), listed[:, 1:])
    print(min(timeit.repeat(lambda: sk.SemiKhorn().fit(csi, anchors), number=1, repeat=4)), sk.__file__)


if __name__ == "__main__":
    main(*sys.argv[1:])
