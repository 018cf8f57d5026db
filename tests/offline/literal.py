"""The paper's equations and its three algorithms, transcribed with dense complex matrices.

Nothing here is shared with the product. Spectra are whole, and W and H have the paper's shapes.
"""

import numpy as np

FLOOR = 1e-6


def synthesis(length, fft_size):
    """T: the unitary inverse DFT, cropped to the frame."""
    phases = np.outer(np.arange(length), np.arange(fft_size)) % fft_size
    return np.exp(2j * np.pi * phases / fft_size) / np.sqrt(fft_size)


def mirror(half, fft_size):
    """The whole spectrum (first axis) from its half."""
    bins = np.arange(fft_size)
    return half[np.minimum(bins, fft_size - bins)]


def cost(covariance, x):
    return (np.linalg.slogdet(np.pi * covariance)[1] + x @ np.linalg.solve(covariance, x)).real


def e_step(frame, missing, v, method):
    """One frame's (mean, power, objective, variance of each sample)."""
    T = synthesis(len(frame), len(v))
    U = T.conj().T
    D = np.diag(v)
    M = np.eye(len(frame))[~missing]
    observed = frame[~missing]
    covariance = M @ T @ D @ U @ M.T
    gain = D @ U @ M.T @ np.linalg.inv(covariance)
    s = gain @ observed
    Sigma = D - gain @ M @ T @ D
    x = (T @ s).real
    if method == "em-tf":
        p = np.abs(s) ** 2 + np.diag(Sigma).real
    elif method == "em-t":
        p = np.abs(U @ T @ s) ** 2 + np.diag(U @ T @ Sigma @ U @ T).real
    else:
        p = np.abs(U @ x) ** 2
    objective = cost(T @ D @ U, x) if method == "am" else cost(covariance, observed)
    return x, p, objective, np.diag(T @ Sigma @ U).real


def m_step(P, W, H, iterations):
    for _ in range(iterations):
        V = W @ H + FLOOR
        W = W * ((P / V**2) @ H.T) / ((1 / V) @ H.T)
        V = W @ H + FLOOR
        H = H * (W.T @ (P / V**2)) / (W.T @ (1 / V))
        norms = np.linalg.norm(W, axis=0)
        W, H = W / norms, H * norms[:, None]
    return W, H


def run(signal, missing, W, H, methods, length, nmf_iterations):
    """Iterate once for each of `methods`, on sine-windowed frames that overlap by half.

    Returns the signal, its deviation, the W and H that gave them, and every objective.
    """
    hop = length // 2
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    x = np.pad(np.where(missing, 0, signal), (hop, length))
    mask = np.pad(missing, (hop, length), mode="edge")
    places = [slice(n * hop, n * hop + length) for n in range(H.shape[1])]
    objectives, P = [], None
    for method in methods:
        if P is not None:
            W, H = m_step(P, W, H, nmf_iterations)
        V = W @ H + FLOOR
        steps = [e_step(window * x[at], mask[at], V[:, n], method) for n, at in enumerate(places)]
        P = np.array([step[1] for step in steps]).T
        objectives.append(sum(step[2] for step in steps))
    estimate, variance = np.zeros((2, len(x)))
    for at, (mean, _, _, spread) in zip(places, steps, strict=True):
        estimate[at] += window * mean
        variance[at] += spread
    inside = slice(hop, hop + len(signal))
    return estimate[inside], np.sqrt(np.abs(variance[inside]) * missing), W, H, objectives
