"""The problems of the LASSO benchmark. Each gives A and y in float32."""

import numpy as np


def patches(count=10_000):
    """8 × 8 patches of scikit-image's photograph `camera`, in [0, 1] and less their means."""
    from skimage.data import camera

    windows = np.lib.stride_tricks.sliding_window_view(camera() / 255, (8, 8))
    rows, columns = np.random.default_rng(0).integers(len(windows), size=(2, count))
    y = windows[rows, columns].reshape(count, 64)
    return (y - y.mean(-1, keepdims=True)).astype(np.float32)


def cosines():
    """The overcomplete cosine dictionary, 64 × 256, of Aharon, Elad and Bruckstein."""
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    return unit_columns(np.kron(waves, waves))


def learned_dictionary(y):
    """256 atoms that SPAMS learns from the patches."""
    import spams

    settings = {"K": 256, "lambda1": 0.1, "iter": 100, "numThreads": 1, "verbose": False}
    return np.ascontiguousarray(spams.trainDL(np.asfortranarray(y.T), **settings))


def spike_trains(count=2000, n=256, width=3.0):
    """A spike in every 30 places, under a Gaussian blur and noise of 0.01."""
    rng, t = np.random.default_rng(0), np.arange(n)
    A = unit_columns(np.exp(-((t[:, None] - t) ** 2) / (2 * width**2)))
    x = rng.standard_normal((count, n)) * (rng.random((count, n)) < 1 / 30)
    return A, (x @ A.T + 0.01 * rng.standard_normal(x.shape)).astype(np.float32)


def mixed_spectra(count=2000, m=200, n=60):
    """Spectra of three overlapping peaks each, mixed five at a time, with noise at 40 dB."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, m)[:, None, None]
    centres, widths = rng.random((n, 3)), rng.uniform(0.02, 0.1, (n, 3))
    A = unit_columns(np.exp(-(((t - centres) / widths) ** 2) / 2).sum(-1))
    x = rng.random((count, n)) * (rng.random((count, n)).argsort(-1) < 5)
    return A, with_noise(x @ A.T, rng)


def noisy_signals(count=1024, m=250, n=500, group=1):
    """Unit Gaussian columns, a tenth of the entries or groups N(0, 1), and noise at 40 dB."""
    rng = np.random.default_rng(0)
    A = unit_columns(rng.standard_normal((m, n)))
    used = (rng.random((count, n // group)) < 0.1).repeat(group, -1)
    return A, with_noise((rng.standard_normal((count, n)) * used) @ A.T, rng)


def exact_signals(count=256, m=720, n=2560, nonzeros=80):
    """Dong, Ke, He and Qin's largest size, with nonzeros uniform on [-2, 2]. It gives x too."""
    rng = np.random.default_rng(0)
    A = unit_columns(rng.standard_normal((m, n)))
    x = np.zeros((count, n), dtype=np.float32)
    for row in x:
        row[rng.choice(n, nonzeros, replace=False)] = rng.uniform(-2, 2, nonzeros)
    return A, x @ A.T, x


def unit_columns(A):
    return (A / np.linalg.norm(A, axis=0)).astype(np.float32)


def with_noise(y, rng):
    return (y + 0.01 * y.std(-1, keepdims=True) * rng.standard_normal(y.shape)).astype(np.float32)
