"""The compiled kernels against their textbook forms."""

import numpy as np
import pytest
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter

from plc.model import ar, bridge, fourier, nmf, pitch, vectors
from plc.model.posterior import Rule, Wiener

NO_DRIVE = np.zeros((0, 0), np.float32)
SINGLE = 2e-5  # what float32 leaves of a signal near 1, after a filter of some hundred taps


def single(x):
    return np.array(x, np.float32, order="C", ndmin=2)


def predictor(v, order):
    A = np.empty((1, order + 1), np.float32)
    bridge.predict(single(v), fourier.tables_for(2 * (len(v) - 1), np.float64), A)
    return A[0]


def bridged(a, past, gap, future, drive=NO_DRIVE):
    past, future = single(past), single(future)
    fill = np.empty((len(past), gap), np.float32)
    bridge.bridge(single(a), past, future, future.shape[1], single(drive), np.inf, 0, fill)
    return fill


@pytest.mark.parametrize("size", [8, 16, 256, 2048])
def test_the_fft_equals_numpys(size):
    x, tables = np.random.default_rng(size).normal(size=(2, size)), fourier.tables_for(size, float)
    spectra = fourier.forward(x, tables)
    np.testing.assert_allclose(spectra[:, 0] + 1j * spectra[:, 1], np.fft.rfft(x), atol=1e-11)
    np.testing.assert_allclose(fourier.inverse(spectra, tables), x, atol=1e-13)


def test_the_quick_logarithm_and_exponential_have_their_digits():
    x = np.linspace(-59, 59, 1001, dtype=np.float32)
    np.testing.assert_allclose([vectors.exp(each) for each in x], np.exp(x), rtol=2e-5)
    np.testing.assert_allclose([vectors.log(each) for each in np.exp(x)], x, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 32, 33, 200])
def test_levinson_solves_the_normal_equations(size):
    column = np.fft.irfft(10 ** np.random.default_rng(size).uniform(-3, 0, 257))[:size].copy()
    errors = np.empty(size)
    a, error = ar.levinson(column, errors), errors[-1]
    assert a[0] == 1
    np.testing.assert_allclose(a, solve_toeplitz(column, error * np.eye(size)[0]), atol=1e-10)


def test_levinson_stops_at_the_last_stable_order():
    errors = np.empty(4)
    a = ar.levinson(np.array([1.0, 0.5, 2.0, 0.0]), errors)
    np.testing.assert_allclose([a, errors], [[1, -0.5, 0, 0], [1, 0.75, 0.75, 0.75]])


@pytest.mark.parametrize("shape", [(1, 300), (3, 300), (2, 9000)])
def test_burg_equals_the_lattice_recursion(shape):
    x = np.random.default_rng(1).normal(size=shape)
    forward, backward, a = x, x, np.ones(1)
    for _ in range(41):
        forward, backward = forward[:, 1:], backward[:, :-1]
        k = -2 * np.sum(forward * backward) / np.sum(forward**2 + backward**2)
        forward, backward = forward + k * backward, backward + k * forward
        a = np.r_[a, 0] + k * np.r_[0, a[::-1]]
    np.testing.assert_allclose(ar.burg(x, 41), a, atol=1e-8)


def test_synthesis_continues_a_filter():
    rng = np.random.default_rng(2)
    a, drive = ar.burg(rng.normal(size=100), 12), rng.normal(size=60)
    whole = lfilter([1], a, drive)
    for known in (0, 5, 40):
        made = drive[known:].copy()
        ar.synthesise(a, whole[:known], made)
        np.testing.assert_allclose(made, whole[known:])


@pytest.mark.parametrize(("past", "gap"), [(50, 30), (100, 1), (90, 37), (20, 80)])
def test_the_edge_posterior_equals_the_papers_formula(past, gap):
    """x = T D T* M' (M T D T* M')^-1 x_observed, for a spectrum that the predictor can hold."""
    rng, length, bins = np.random.default_rng(past), 128, 1024
    v = 1 / np.abs(np.fft.fft(np.poly([0.9j, -0.9j, 0.8, -0.5, 0.3]).real, bins)) ** 2
    T = np.exp(2j * np.pi * np.outer(np.arange(length), np.arange(bins)) / bins) / np.sqrt(bins)
    D = np.diag(v + bridge.SPECTRUM_FLOOR * v.mean())
    M = np.delete(np.eye(length), slice(past, past + gap), axis=0)
    x = rng.normal(size=length)
    inverse = np.linalg.inv(M @ T @ D @ T.conj().T @ M.T)
    gain = D @ T.conj().T @ M.T @ inverse
    mean = (T @ gain @ M @ x).real[past : past + gap]

    a = predictor(v[: bins // 2 + 1], past)
    np.testing.assert_allclose(bridged(a, x[:past], gap, x[past + gap :])[0], mean, atol=SINGLE)


def test_conditioning_equals_the_dense_solve_for_several_channels():
    rng = np.random.default_rng(3)
    a = predictor(10 ** rng.uniform(-4, 0, 65), 50)
    root = np.tril(toeplitz(lfilter([1], a.astype(float), np.eye(70)[0])))
    S, miss = root @ root.T, rng.normal(size=(2, 40))
    dense = S[:30, 30:] @ np.linalg.solve(S[30:, 30:], miss.T)
    np.testing.assert_allclose(bridged(a, np.zeros((2, 60)), 30, miss), dense.T, atol=SINGLE)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_nmf_update_equals_the_papers_on_the_whole_spectrum(dtype, tolerance):
    rng = np.random.default_rng(4)
    P, W, H = (rng.uniform(0.1, 2, shape).astype(dtype) for shape in ((7, 9), (3, 9), (7, 3)))
    full_P, full_W = (np.hstack([half, half[:, -2:0:-1]]).T.astype(float) for half in (P, W))
    full_H = H.T.astype(float)
    for _ in range(3):
        V = full_W @ full_H + 1e-3
        full_W *= (full_P / V**2) @ full_H.T / (V**-1 @ full_H.T)
        V = full_W @ full_H + 1e-3
        full_H *= full_W.T @ (full_P / V**2) / (full_W.T @ V**-1)
        norms = np.linalg.norm(full_W, axis=0)
        full_W, full_H = full_W / norms, full_H * norms[:, None]
    if dtype is np.float64:
        nmf.update_doubles(P, W, H, nmf.half_spectrum_weights(16), 1e-3, 3)
    else:
        nmf.update(P, W, H, nmf.half_spectrum_weights(16, dtype), 1e-3, 3, 0)
    np.testing.assert_allclose(W, full_W[:9].T, rtol=tolerance)
    np.testing.assert_allclose(H, full_H.T, rtol=tolerance)


def test_frozen_atoms_stay_while_their_activations_are_found():
    W = single([[1.0, 0.01, 0.5], [0.01, 1.0, 0.5]])
    before, H = W.copy(), single([1, 1])
    nmf.update(single([3, 7]) @ W, W, H, np.ones(3, np.float32), 0.0, 200, 2)
    np.testing.assert_array_equal(W, before)
    np.testing.assert_allclose(H, [[3, 7]], rtol=1e-6)


def test_pitch_repetition_follows_a_glide_across_a_gap():
    phase = 2 * np.pi * np.cumsum(np.linspace(120, 150, 1600)) / 16000
    voice = sum(np.sin(k * phase) / k for k in range(1, 9))[None]
    past, fill, future = map(single, (voice[:, :960], np.zeros(320), voice[:, 1280:]))
    (left, _), (right, _) = pitch.join_pitch(past, future, 16000, 0.008, fill)
    assert left == pytest.approx(16000 / 136, rel=0.02)
    assert right == pytest.approx(16000 / 146, rel=0.02)
    held = np.resize(voice[0, 960 - round(left) : 960], 320)
    assert np.std(fill - voice[:, 960:1280]) < 0.4 * np.std(held - voice[:, 960:1280])


def test_the_edge_form_and_the_frame_form_are_one_posterior():
    v = 1 / np.abs(np.fft.rfft(np.poly([0.8j, -0.8j, 0.7]).real, 512)) ** 2
    missing = np.isin(np.arange(512), range(200, 260))
    x = np.where(missing, 0, np.random.default_rng(5).normal(size=512))[None]
    framed = Wiener(missing[None], 512).posterior(x, v[None], Rule.AM).mean[:, missing]
    at_the_edge = bridged(predictor(v, 100), x[:, :200], 60, x[:, 260:])
    np.testing.assert_allclose(at_the_edge, framed, atol=1e-5)


def test_driven_fills_have_the_posteriors_mean_and_covariance():
    rng, gap, known = np.random.default_rng(6), 12, 8
    a = np.poly([0.8j, -0.8j, 0.7]).real
    past, future = rng.normal(size=(1, 20)), rng.normal(size=(1, known))
    mean = bridged(a, past, gap, future)
    # A draw is linear in its drive, so unit impulses give a root of its covariance.
    impulses = np.eye(gap + known)[:, None]
    root = np.vstack([bridged(a, past, gap, future, e) - mean for e in impulses])
    psi = np.tril(toeplitz(lfilter([1], a, np.eye(gap + known)[0])))
    precision = np.linalg.inv(psi @ psi.T)[:gap, :gap]
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(precision), atol=SINGLE)
