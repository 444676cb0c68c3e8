"""The peak searches, against curves whose maxima are known in closed form."""

import numpy as np
import pytest

from design.model import ResonanceIndicators, ValuesAndDerivatives
from design.peaks.cubic import find_peaks, mask_of_local_maxima, sample_curves_adaptively
from design.peaks.groups import argmax_per_group
from design.peaks.ripple import SampledErrorCurve, sample_and_refine_peaks


class Resonances:
    """-log |D|² of the low-pass 1 / D, where each point is a natural frequency and a Q."""

    name = "resonance"

    def values_and_resonance_indicators(self, points, frequencies):
        natural, q = points[:, :1], points[:, 1:]
        u = frequencies / natural
        d = 1 - u**2 + 1j * u / q
        rate = (-2 * u + 1j / q) / natural / d
        return ValuesAndDerivatives(-2 * np.log(abs(d)), -2 * rate.real), ResonanceIndicators(
            np.angle(d), abs(rate)
        )

    def evaluate_with_slopes(self, points, frequencies):
        return self.values_and_resonance_indicators(points, frequencies)[0]


def exact_peak(natural, q):
    return natural * np.sqrt(1 - 0.5 / q**2), np.log(q**2 / (1 - 0.25 / q**2))


@pytest.mark.parametrize("low", [0.0, 1e-6])
def test_a_sharp_resonance_is_found_anywhere_in_a_wide_band(low):
    points = np.array([[1e-4, 300.0], [7.0, 2.0], [3e8, 3e4]])
    samples = sample_curves_adaptively(Resonances(), points, np.linspace(low, 1e9, 9))
    peaks = find_peaks(Resonances(), points, samples)
    frequency, height = exact_peak(*points.T)
    assert peaks.curve.tolist() == [0, 1, 2]
    assert peaks.frequency == pytest.approx(frequency, rel=1e-6)
    assert peaks.error == pytest.approx(height, rel=1e-9)


def test_ripple_search_finds_every_maximum_without_slopes():
    curve = sample_and_refine_peaks(np.sin, np.linspace(0, 20, 25), 1.0, 1e-10)
    frequency, error, is_peak = curve.peak_candidates
    assert frequency[~is_peak].tolist() == [0, 20]
    assert frequency[is_peak] == pytest.approx(np.pi * np.array([0.5, 2.5, 4.5]), abs=1e-4)
    # The search judges its error by third differences, so the fourth-order term of a symmetric
    # peak remains. That is about the fourth power of the last cell, over 24.
    assert error[is_peak] == pytest.approx(1, abs=2e-7)


def test_a_sample_without_a_value_is_not_overlooked():
    error = np.array([0.0, 1.0, np.inf, 1.0, 0.0])
    assert SampledErrorCurve(np.arange(5.0), error, True, 1.0).largest_error == np.inf


def test_the_higher_sample_beside_a_kink_is_marked():
    x = np.arange(5.0)
    assert mask_of_local_maxima(-abs(x - 2.2), -np.sign(x - 2.2)).tolist() == [0, 0, 1, 0, 0]


def test_the_highest_of_each_group():
    groups = np.array([0, 0, 0, 2, 2, -1])
    score = np.array([1.0, 3.0, 3.0, 5.0, np.nan, 9.0])
    assert argmax_per_group(groups, score, 3).tolist() == [1, -1, 4]
