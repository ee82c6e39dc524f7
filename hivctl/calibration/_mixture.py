"""A mixture of Student-t distributions that imitates a posterior. Points are (set, name)."""

import numpy as np

DEGREES = 12.0


class Mixture:
    """Components with `weights`, `centres` and scale matrices `covariances`."""

    def __init__(self, weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> None:
        self.weights, self.centres, self.covariances = weights, centres, covariances
        self.size = centres.shape[1]
        self._roots = np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(self.size)))
        self._whiten = np.linalg.inv(self._roots)
        self._levels = (np.log(weights) - np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1))[:, None]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        which = random.choice(len(self.weights), count, p=self.weights)
        noise = random.standard_normal((count, self.size)) * np.sqrt(DEGREES / random.chisquare(DEGREES, (count, 1)))
        for k, (centre, root) in enumerate(zip(self.centres, self._roots, strict=True)):
            noise[which == k] = centre + noise[which == k] @ root.T
        return noise

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        terms = self._terms(points)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def _terms(self, points: np.ndarray) -> np.ndarray:
        white = (points - self.centres[:, None]) @ self._whiten.mT
        return self._levels - 0.5 * (DEGREES + self.size) * np.log1p(np.einsum("ksn,ksn->ks", white, white) / DEGREES)


def fit_mixture(points: np.ndarray, components: int, rng: np.random.Generator) -> Mixture:
    overall = np.atleast_2d(np.cov(points.T))
    centres = points[rng.choice(len(points), components, replace=False)]
    mixture = Mixture(np.full(components, 1 / components), centres, np.repeat(overall[None], components, axis=0))
    for _ in range(10):
        terms = mixture._terms(points)
        shares = np.exp(terms - terms.max(axis=0))
        shares /= shares.sum(axis=0)
        totals = shares.sum(axis=1) + 1e-9
        centres = shares @ points / totals[:, None]
        offsets = points - centres[:, None]
        scatter = (offsets * shares[..., None]).mT @ offsets
        pull = 2.0 * len(overall)
        covariances = (scatter + pull * scatter.sum(axis=0) / len(points)) / (totals + pull)[:, None, None]
        mixture = Mixture(totals / totals.sum(), centres, covariances)
    return mixture
