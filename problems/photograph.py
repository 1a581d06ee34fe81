"""A photograph from the squared magnitudes of its masked cosine transforms, with outliers."""

import cvxpy as cp
import numpy as np
import scipy.fft

import cadmm_cvx as cadmm


def build(seed: int = 0, side: int = 32, masks: int = 6, outliers: float = 0.05) -> cadmm.Instance:
    """scikit-image's `camera` at side×side pixels. Each mask flips the signs of random pixels."""
    from skimage import data, transform

    truth = transform.resize(data.camera(), (side, side), anti_aliasing=True)
    rng = np.random.default_rng([seed, 1])
    cosines = scipy.fft.dct(np.eye(side**2), axis=0, norm="ortho")
    A = np.vstack([cosines * rng.choice([-1, 1], side**2) for _ in range(masks)])
    b = (A @ truth.ravel()) ** 2
    b = np.where(rng.random(len(b)) < outliers, rng.exponential(10 * b.mean(), len(b)), b)

    image = cp.Variable((side, side), name="image")
    misfit = cp.abs(cp.square(A @ cp.vec(image, order="C")) - b)
    problem = cadmm.Problem(image, misfit, symmetry="sign")

    x0 = upright(cadmm.spectral_start(A, b).reshape(side, side))
    return cadmm.Instance(
        problem,
        x0=x0,
        truth=truth,
        draw=lambda r: cadmm.pictures.images(true=truth, start=x0, recovered=upright(r.x)),
    )


def upright(image: np.ndarray) -> np.ndarray:
    """−image fits as well as image. Light is positive."""
    return image if image.sum() > 0 else -image
