"""Fills Numba's cache with the kernels that nearly every test needs."""

from kinewave.estimation.estimator import Estimator
from kinewave.road.network import Detector, Link, Route, Site

if __name__ == "__main__":
    road = (Link("main", "a", "b", 2.0),)
    site = Site(road, (Detector("d", "main", 1.0),), (Route("r", ("main",), 0.0, 2.0),))
    Estimator(site).warm_up()
