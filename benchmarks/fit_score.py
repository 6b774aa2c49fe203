"""Fit the weights that choose the model, and cross-validate them.

python benchmarks/fit_score.py [collect] [fit] [real]

`collect` runs the search on every training scene, and judges each candidate. `fit` finds the
weights that make the right candidates most probable, writes them into the package, and reports the
share right with each kind of scene left out. `real` runs the whole of `unmix` on each real scene
with weights that were fitted without it.

The search follows the score, so after a change run `collect fit` three times. Then copy the new
weights into docs/method.md.
"""

import json
import pickle
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from unittest import mock

import numpy as np
import training
from harness import output_path, print_table
from scipy.optimize import linear_sum_assignment, minimize, minimize_scalar
from scipy.special import expit, softmax

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.candidates.search import Candidate, Search
from napari_tvnmf.analysis.unmixing.denoised_input import cached_statistics
from napari_tvnmf.analysis.unmixing.endmembers.joint_fit import fit_jointly
from napari_tvnmf.analysis.unmixing.learning import Learner
from napari_tvnmf.analysis.unmixing.sampling.sample import Sample
from napari_tvnmf.analysis.unmixing.selection import weights as stored
from napari_tvnmf.analysis.unmixing.selection.score import TERMS
from napari_tvnmf.analysis.unmixing.selection.underlying import (
    SIGNS,
    Layering,
    Removal,
    chance_under,
)
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.simplex.cone import Cone

MODALITIES = UnmixSettings.options()["modality"].choices[1:]
WEIGHTS_FILE = Path(str(files(stored.__package__) / "weights.json"))

_WITH_PRIOR = ("leftover", "background", "separation")
_LEAST_GAIN = 0.01
_SURE = ("real", "easy")
"""In these groups, what a removal gains or loses counts double."""
_RIDGE, _PRIOR_RIDGE = 2e-4, 5e-4
_MISLABELLED = 2e-3
"""The chance that a label is wrong, which keeps one hopeless scene from bending the weights."""


@dataclass
class Record:
    """One scene's candidates, and the removals that its best one allows, with what each gains.

    `twins` are the terms of a right model with free and with fixed brightness, if there is one.
    """

    name: str
    group: str
    source: str
    modality: str
    typical: bool
    weight: float
    sums_to_one: bool
    has_background: bool | None
    terms: np.ndarray
    counts: np.ndarray
    errors: np.ndarray
    twins: np.ndarray | None
    signs: np.ndarray
    gains: np.ndarray

    @property
    def limit(self) -> float:
        """The error up to which a candidate is right. In a hard scene, near the best will do."""
        best = self.errors.min()
        return max(1.15 * best, 1) if self.group != "easy" and best < 2 else 1

    @property
    def labels(self) -> np.ndarray:
        """Among the right candidates, the closer count for more, as does the right background."""
        errors = np.minimum(self.errors, 99)
        closeness = np.exp(-1.5 * (errors - errors.min()) / self.limit)
        invented = (self.terms[:, TERMS.index("background")] > 0) & (self.has_background is False)
        return (errors <= self.limit) * closeness * np.where(invented, 0.1, 1)

    @property
    def with_count_given(self) -> "Record":
        counted = np.isfinite(self.errors)
        return replace(
            self, **{x: getattr(self, x)[counted] for x in ("terms", "counts", "errors")}
        )

    def is_right(self, weights: np.ndarray) -> bool:
        """As `Ranking.best` chooses."""
        scores = self.terms @ weights
        count = np.quantile(self.counts, 1 / 2, weights=softmax(scores), method="inverted_cdf")
        return bool(
            self.errors[np.where(self.counts == count, scores, -np.inf).argmax()] <= self.limit
        )


def _error(candidate: Candidate, search: Search, truth: training.Truth) -> float:
    """Of the candidate as it is, or with what lies under its materials taken out."""
    if candidate.count not in truth.counts:
        return np.inf
    sample, cones = candidate.family.sample, [candidate.cone]
    if truth.overlaid and not candidate.enclosed:
        layering = _layering(candidate, search, candidate.cone)
        spectra = _spectra(sample, candidate.cone)[0] / sample.scale
        spectra, made, _ = layering.separated(spectra, chance_under(truth.modality))
        cones += [candidate.cone.with_rays(spectra @ sample.points.basis.T)] * bool(made)
    errors = []
    for cone in cones:

        def maps(cone=cone) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for rows in (np.flatnonzero(sample.points.size == size) for size in (0, 1)):
                amounts = cone.parts(sample.points.values[rows]) / cone.lengths
                yield sample.pixel[rows], amounts
                if truth.modality in ("reflectance", "x-ray", "eels") and not cone.apex.any():
                    yield sample.pixel[rows], amounts / (amounts.sum(axis=1, keepdims=True) + 1e-9)

        errors.append(truth.error(*_spectra(sample, cone), maps))
    return float(np.nan_to_num(min(errors), nan=np.inf))


def _spectra(sample: Sample, cone: Cone) -> tuple[np.ndarray, np.ndarray]:
    """The endmembers and the background."""
    return np.maximum(sample.spectra_of(cone.rays), 1e-12), sample.spectra_of(cone.apex)


def _layering(candidate: Candidate, search: Search, cone: Cone) -> Layering:
    return Layering(search.points, cone, candidate.family.variation(len(cone)))


def _gains(best: Candidate, search: Search, truth: training.Truth) -> list[tuple]:
    """Each removal's signs, and by how much it brings a spectrum nearer to its reference.

    They are those met on the way that the references would take, and on the one that Run takes.
    """
    sample, variation = best.family.sample, best.family.variation(best.count)
    cone = best.family.settled(sample.points, best.purest)
    start = finish(fit_jointly(sample, cone, variation, UnmixSettings())).endmembers + 1e-12
    background, layering = sample.spectra_of(cone.apex), _layering(best, search, cone)
    pairs = linear_sum_assignment(truth.angles(start, background))
    references, met = dict(zip(pairs[1], pairs[0], strict=True)), {}

    def gain(removal: Removal) -> float:
        if removal.over not in references:
            return 0.0
        spectra = np.array([removal.whole, removal.rest]) * sample.scale
        before, after = truth.angles(spectra, background)[references[removal.over]]
        met[removal.signs.tobytes()] = removal.signs, before - after
        return before - after

    chance = chance_under("auto")
    layering.separated(start / sample.scale, lambda x: 1 / 2 + gain(x) - _LEAST_GAIN)
    layering.separated(start / sample.scale, lambda x: 0 * gain(x) + chance(x))
    return list(met.values())


def record_of(name: str) -> Record:
    warnings.simplefilter("ignore")
    cube, truth, seed = training.example(name)
    settings, cache = UnmixSettings(seed=seed), UnmixCache()
    job = Job.of(cube, settings, None)
    statistics = finish(cached_statistics(job, job.allowed, settings, cache))
    truth, none = (
        truth.on_bands(statistics.scan.bands.indices),
        np.empty((0, len(statistics.noise.sigma))),
    )
    search = finish(Learner(job.source, statistics, none, settings, cache).explored())
    return _record(name, search, truth)


def _record(name: str, search: Search, truth: training.Truth) -> Record:
    errors = [_error(candidate, search, truth) for candidate in search.candidates]
    if errors[np.argmax([candidate.score for candidate in search.candidates])] > 1:
        for background in (False, True):
            finish(search.insist(min(truth.counts[-1], search.most), background=background))
        errors += [_error(x, search, truth) for x in search.candidates[len(errors) :]]

    pairs, twins, limit = [], None, max(1.3 * min(errors), 1)
    if truth.spectra is not None and np.isfinite(limit):
        near = [x for x, error in zip(search.candidates, errors, strict=True) if error <= limit]
        best = max(near, key=lambda candidate: candidate.score)
        if best.count > 1 and (truth.overlaid or not best.enclosed):
            pairs = _gains(best, search, truth)
        if truth.scene is not None and not best.has_background:
            twins = np.array([best.terms, search.closed(best).terms])
    return Record(
        name,
        name.split(":")[0],
        truth.source,
        truth.modality,
        truth.typical,
        truth.weight,
        truth.scene is not None and truth.scene.sums_to_one,
        truth.has_background,
        np.array([candidate.terms for candidate in search.candidates]),
        np.array([candidate.count for candidate in search.candidates]),
        np.array(errors),
        twins,
        np.reshape([signs for signs, _ in pairs], (-1, len(SIGNS))),
        np.nan_to_num([gain for _, gain in pairs]),
    )


def collect() -> None:
    """The last two collections are kept too, or the weights would swing between their faults."""
    path = output_path("score_records.pickle")
    terms, *earlier = pickle.loads(path.read_bytes()) if path.exists() else [None]
    with ProcessPoolExecutor() as pool:
        records = list(map(vars, pool.map(record_of, training.names(), chunksize=4)))
    kept = earlier[-2:] if terms == TERMS + SIGNS else []
    path.write_bytes(pickle.dumps([TERMS + SIGNS, *kept, records]))


def _records() -> list[Record]:
    _, *collections = pickle.loads(output_path("score_records.pickle").read_bytes())
    return [Record(**fields) for records in collections for fields in records]


def _shares(records: list[Record]) -> np.ndarray:
    sizes = Counter(record.group for record in records)
    shares = np.array([training.GROUPS[x.group].weight / sizes[x.group] for x in records])
    shares *= [record.weight for record in records]
    return shares / shares.sum()


def _softmax_fit(
    records: list[Record], shares: np.ndarray, start: np.ndarray, free: np.ndarray, ridge: float
) -> np.ndarray:
    """What to add to the `free` weights, so that the right candidates are most probable."""
    terms = np.vstack([record.terms - record.terms.mean(axis=0) for record in records])
    sizes = [len(record.terms) for record in records]
    firsts, scene = np.cumsum([0, *sizes[:-1]]), np.repeat(np.arange(len(sizes)), sizes)
    labels, spread = np.concatenate([x.labels for x in records]), terms.std(axis=0)[free] + 1e-9
    base, standard = terms @ start, terms[:, free] / spread

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = base + standard @ weights
        chances = np.exp(scores - np.maximum.reduceat(scores, firsts)[scene])
        chances /= np.add.reduceat(chances, firsts)[scene]
        right = np.add.reduceat(chances * labels, firsts)
        slopes = chances * (labels - right[scene]) * (shares / (right + _MISLABELLED))[scene]
        value = -shares @ np.log(right + _MISLABELLED) + ridge * weights @ weights
        return value, 2 * ridge * weights - slopes @ standard

    return minimize(loss, np.zeros(free.sum()), jac=True, method="L-BFGS-B").x / spread


def _brightness_weight(records: list[Record], weights: np.ndarray) -> float:
    """It only decides between a model and its twin. Fixing it wrongly is the worse mistake."""
    records = [record for record in records if record.twins is not None]
    changes = np.array([record.twins[1] - record.twins[0] for record in records])
    signs = np.array([1 if record.sums_to_one else -1 for record in records])
    leads, term = changes @ weights, changes[:, TERMS.index("fixed brightness")]

    def loss(weight: float) -> float:
        return np.where(signs > 0, 1, 3) @ np.logaddexp(0, -signs * (leads + weight * term))

    return minimize_scalar(loss).x


def _fit_score(records: list[Record]) -> dict[str, dict]:
    records = [record for record in records if record.labels.any()]
    records += [record.with_count_given for record in records]
    shares, free = _shares(records), np.isin(TERMS, _WITH_PRIOR)
    weights = _softmax_fit(records, shares, np.zeros(len(TERMS)), np.ones(len(TERMS), bool), _RIDGE)
    weights[TERMS.index("fixed brightness")] = _brightness_weight(records, weights)
    # A modality has few real scenes, and its prior would follow any one that counted for more.
    shares, priors = _shares([replace(record, weight=1) for record in records]), {}
    for modality in MODALITIES:
        own = np.flatnonzero([x.modality == modality and x.typical for x in records])
        prior = _softmax_fit([records[i] for i in own], shares[own], weights, free, _PRIOR_RIDGE)
        priors[modality] = _named(np.array(TERMS)[free], prior)
    return {"weights": _named(TERMS, weights), "priors": priors}


def _fit_underlying(records: list[Record]) -> dict[str, dict]:
    """Logistic regression, in which a removal counts by the angle that it gains or loses."""
    sizes = [len(record.gains) for record in records]
    signs, gains = np.vstack([x.signs for x in records]), np.concatenate([x.gains for x in records])
    stakes = np.minimum(np.abs(gains), 0.15)
    stakes *= np.repeat([x.weight**0.5 * (1 + x.group.startswith(_SURE)) for x in records], sizes)
    stakes /= stakes.sum()

    def fitted(columns: np.ndarray, base: np.ndarray, rows: np.ndarray, ridge: float) -> np.ndarray:
        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            odds = base + columns @ weights
            value = (stakes * rows) @ np.logaddexp(0, np.where(gains > 0, -odds, odds))
            slope = stakes * rows * (expit(odds) - (gains > 0)) @ columns
            return value + ridge * weights @ weights, slope + 2 * ridge * weights

        return minimize(loss, np.zeros(columns.shape[1]), jac=True).x

    # With no modality to go by, spoiling a right spectrum is worse than leaving a mixed one.
    weights, priors = fitted(signs, 0 * gains, np.where(gains < 0, 1.3, 1), _RIDGE / 100), {}
    for modality in MODALITIES:
        # Real embryos are few, and are what the prior is most needed for.
        own = [(x.modality == modality) * (3 if x.source == "embryo" else 1) for x in records]
        rows = np.repeat(own, sizes)
        priors[modality] = _named(SIGNS, fitted(signs, signs @ weights, rows, _RIDGE / 12))
    return {"weights": _named(SIGNS, weights), "priors": priors}


def _named(names: object, values: np.ndarray) -> dict[str, float]:
    return {str(name): round(float(x), 2) for name, x in zip(names, values, strict=True)}


def _tables(records: list[Record]) -> dict[str, dict]:
    return {"score": _fit_score(records), "underlying": _fit_underlying(records)}


def fit() -> None:
    records = _records()
    tables = _tables(records)
    WEIGHTS_FILE.write_text(json.dumps(tables, indent=2) + "\n")
    right = defaultdict(list)
    for source in {record.source for record in records}:
        left_out = _fit_score([record for record in records if record.source != source])
        for record in (x for x in records if x.source == source):
            vectors = [np.array(list(x["weights"].values())) for x in (tables["score"], left_out)]
            chance = softmax(record.terms @ vectors[1]) @ (record.labels > 0)
            right[record.group].append([*map(record.is_right, vectors), chance])
    rows = [
        [group, len(x), *(f"{y:.0%}" for y in np.mean(x, axis=0))] for group, x in right.items()
    ]
    header = ["Kind", "Scenes", "Right", "Left out", "Probability of the right ones"]
    print_table("The best candidate", header, sorted(rows))


def _is_right(result: tvnmf.UnmixResult, truth: training.Truth) -> bool:
    maps = np.nan_to_num(np.asarray(result.maps)).reshape(-1, len(result.endmembers))
    background = 0 * result.endmembers[0] if result.background is None else result.background
    return truth.error(result.endmembers, background, lambda: [(slice(None), maps)]) <= 1


def real() -> None:
    warnings.simplefilter("ignore")
    records, rows = _records(), []
    for name in training.names("real", variants=False):
        cube, truth, _ = training.example(name)
        tables = _tables([record for record in records if record.source != truth.source])
        with mock.patch.object(stored, "_tables", lambda tables=tables: tables):
            blind, told = (tvnmf.unmix(cube, modality=x) for x in ("auto", truth.modality))
            others = (tvnmf.unmix(cube, **keywords) for keywords in told.alternatives[:3])
            right = [_is_right(result, truth) for result in (blind, told)]
            offered = right[1] or any(_is_right(other, truth) for other in others)
        rows.append([name.split(":")[1], *right, offered])
    totals = ["All", *(f"{sum(row[i] for row in rows)} of {len(rows)}" for i in (1, 2, 3))]
    header = ["Scene", "Right", "With its modality", "Or among three alternatives"]
    print_table("Real scenes, each left out of the fit", header, [*rows, totals])


PARTS = {"collect": collect, "fit": fit, "real": real}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
