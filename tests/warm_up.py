"""Compile the kernels before the tests fan out, so that each is compiled once and not by every worker."""

import warnings
from concurrent.futures import ProcessPoolExecutor

from amle.models import cosine, cstr

import amle


def gaussian():
    data = amle.simulate(cstr.study(), seed=0)
    amle.fit(cstr.model(), data, "laplace")
    amle.fit(cstr.model(), data, "ekf").predict(data, steps=2)


def particles():
    amle.fit(cosine.model(), amle.simulate(cosine.study(), seed=0), "particle-em")


if __name__ == "__main__":
    warnings.simplefilter("ignore", amle.FitWarning)
    amle.simulate(cstr.study(), seed=0)
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(gaussian), pool.submit(particles)]:
            done.result()
