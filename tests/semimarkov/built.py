import numpy as np

from melodyhmm import semimarkov as sm


def random_model(rng, states=3, longest=3, symbols=3, censored=False, holes=0.25):
    def table(*shape):
        return (rng.random(shape) + 0.05) * (rng.random(shape) > holes)

    parts = (sm.TabularDurations(table(states, longest)), sm.CategoricalEmissions(table(states, symbols)))
    return sm.SemiMarkovModel(table(states), table(states, states), *parts, final=table(states), censored=censored)


DISTRIBUTIONS = {
    "gaussian": lambda: sm.GaussianDurations(np.array([3.0, 5, 4]), np.array([2.0, 2, 2]), 12),
    "log-normal": lambda: sm.LogNormalDurations(np.array([3.0, 5, 4]), np.array([0.5, 0.5, 0.5]), 12),
    "student": lambda: sm.LogStudentDurations(np.array([3.0, 5, 4]), np.array([0.5, 0.5, 0.5]), 12),
    "poisson": lambda: sm.PoissonDurations(np.array([2.0, 4, 3]), 12),
    "binomial": lambda: sm.NegativeBinomialDurations(np.array([2.0, 4, 3]), np.array([1.0, 5, 3]), 12),
    "tabular": lambda: sm.TabularDurations(np.ones((3, 12))),
}


def gaussian_model(durations, means=(-1.0, 0.5, 1.5), transitions=None, std=1.0):
    emissions = sm.GaussianEmissions(np.array(means)[:, None], np.full((3, 1), std))
    return sm.SemiMarkovModel(np.ones(3), 1 - np.eye(3) if transitions is None else transitions, durations, emissions)
