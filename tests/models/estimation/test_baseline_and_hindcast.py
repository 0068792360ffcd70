"""The fit of a seasonal baseline, and the honesty of its hindcast."""

import numpy as np
import pytest
from synthetic_sea import synthetic_sea

import planktide
from planktide.models.estimation.baseline import fit
from planktide.models.estimation.hindcast import hindcast

pytestmark = pytest.mark.quick


def test_known_values_are_recovered_through_cloud_and_missing_months():
    series, baseline = synthetic_sea(60, (10, 10), recovery=0.7, spread=0.3, cloud=0.3)
    fitted = planktide.calibrate(series.drop_isel(time=[5, 6, 100, 333]))
    assert fitted["baseline"].dims == ("month", "lat", "lon")
    assert abs(np.log(fitted["baseline"] / baseline).mean(["lat", "lon"])).max() < 0.02
    assert np.log(fitted["baseline"] / baseline).std() < 0.06
    assert fitted["recovery"].mean() == pytest.approx(0.7, rel=0.08)
    assert fitted["spread"].mean() == pytest.approx(0.3, rel=0.03)
    assert (fitted["observations"] == series.drop_isel(time=[5, 6, 100, 333]).count("time")).all()


def test_the_fit_is_the_stated_least_squares():
    series = synthetic_sea(5, (1, 1))[0].squeeze(drop=True).astype(float)
    series = series.where(series["time.month"] != 7)  # a month that cloud always hides
    logs, seen = np.log(series.values), series.notnull().values
    rows = np.eye(12)[series["time.month"].values - 1]
    bends = [np.roll([1, -2, 1] + [0] * 9, shift) for shift in range(12)]
    cycle = np.linalg.lstsq(np.vstack([rows[seen], bends]), np.append(logs[seen], np.zeros(12)))[0]
    anomalies = logs - rows @ cycle
    pairs = seen[:-1] & seen[1:]
    slope = np.linalg.lstsq(anomalies[:-1][pairs, None], anomalies[1:][pairs])[0][0]

    fitted = planktide.calibrate(series)
    assert fitted["baseline"].values == pytest.approx(np.exp(cycle))
    assert fitted["recovery"] == pytest.approx(-np.log((pairs.sum() * slope + 12 * 0.3) / (pairs.sum() + 12)))
    assert fitted["spread"] == pytest.approx(np.sqrt(np.nanmean(anomalies**2)))


def test_no_held_out_value_reaches_the_fit_that_is_scored():
    series = synthetic_sea(8, (4, 5))[0].values.reshape(96, -1).astype(float)
    changed = np.vstack([series[:60], series[60:] * np.random.default_rng(0).uniform(2, 9, (36, 20))])
    changed[70:80] = np.nan
    honest, tampered = hindcast(series, 3, 36), hindcast(changed, 3, 36)
    for before, after in zip(honest.fit, tampered.fit, strict=True):
        np.testing.assert_array_equal(before, after)
    np.testing.assert_array_equal(honest.next_month[0], tampered.next_month[0])
    np.testing.assert_array_equal(honest.bands.variance, tampered.bands.variance)
    assert (tampered.scores.squared_errors[0].sum(axis=1) > 5 * honest.scores.squared_errors[0].sum(axis=1))[3:].all()


def test_the_polar_night_is_bridged_by_a_straight_line_and_marked():
    year = [np.nan] * 3 + [4.2, 2.7, 1.7, 0.8, 1.3, 2.8] + [np.nan] * 3
    fitted = fit(np.tile(year, 8)[:, None], 1)
    assert fitted.unobserved[:, 0].tolist() == np.isnan(year).tolist()
    september_to_april = np.log(np.roll(fitted.baseline[:, 0], -8)[:8])
    assert september_to_april == pytest.approx(np.linspace(*september_to_april[[0, -1]], 8))


def test_no_baseline_leaves_the_observed_range_whichever_months_are_hidden():
    random = np.random.default_rng(0)
    years = np.where(random.random((12, 500)) < random.random(500), np.nan, np.exp(random.normal(0, 1, (12, 500))))
    years[0] = 1
    series = np.tile(years, (24, 1)) * random.uniform(0.99, 1.01, (288, 500))
    fitted = fit(series, 1)
    assert (fitted.baseline <= np.nanmax(series, axis=0) * (1 + 1e-12)).all()
    assert (fitted.baseline >= np.nanmin(series, axis=0) * (1 - 1e-12)).all()
    np.testing.assert_array_equal(fitted.unobserved, np.isnan(years))


@pytest.mark.parametrize("memory", [1e-6, 0.5, 0.8, 0.9])
@pytest.mark.parametrize(("years", "held_out", "cloud"), [(3, 12, 0), (6, 36, 0), (6, 24, 0.3), (20, 36, 0.2)])
def test_the_bands_hold_their_share_at_every_lead(years, held_out, cloud, memory):
    series = synthetic_sea(years, (30, 30), recovery=-np.log(memory), cloud=cloud)[0]
    scores = hindcast(series.values.reshape(12 * years, -1).astype(float), 3, held_out).scores
    assert scores.inside_band / scores.cases.sum(axis=1) == pytest.approx(np.full(12, 0.8), abs=0.05)


def test_a_month_that_is_seldom_seen_has_a_wider_band():
    series = synthetic_sea(10, (1, 1), cloud=0)[0].values.reshape(120, 1).astype(float)
    series[16:84:12] = series[17:84:12] = np.nan  # July and August are seen once in the fitted years
    bands = hindcast(series, 3, 36).bands
    assert bands.reach(11, 6) > 1.05 * bands.reach(11, 0)
