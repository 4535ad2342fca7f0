"""Settle everything about a run before any of it is written: its settings, working space and labels."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any

import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.layouts import Dataset
from data_util.datasets.loading import read_labelled_case
from data_util.errors import InputError, noted, some
from data_util.formats.header import sides
from data_util.geometry.align import WELL_ALIGNED
from data_util.geometry.coarse_scan import coarse_spacing
from data_util.geometry.contrasts import scale_all
from data_util.geometry.descent import TOLERANCE
from data_util.geometry.intensity import Scaled, Window, ct_window, is_ct
from data_util.geometry.resample import resample
from data_util.geometry.slices import slice_axis_of
from data_util.geometry.space import Preprocessing, Space
from data_util.geometry.symmetry import left_right_pairs
from data_util.labels.sides import named_pairs
from data_util.volume import Volume
from styleseg.methods import METHODS, hooks_of
from styleseg.planning import budget, decisions
from styleseg.planning.adapting import Adapted, adapted, at_even_places, like_the_cohort
from styleseg.planning.atlas_arrays import as_stored, atlas_arrays
from styleseg.planning.measuring import SAMPLE, alignments, are_like_the_atlas, symmetry_of, take_fingerprint
from styleseg.planning.population import with_population
from styleseg.planning.presets import as_applied, resolve
from styleseg.planning.structures import label_table
from styleseg.run.labelled import Labelled
from styleseg.run.learned import digests, identities
from styleseg.run.plan import Decision, Fingerprint
from styleseg.run.record import Geometry, Record, Split
from styleseg.run.settings import Settings
from styleseg.run.size import FINEST_VOXELS, fitting_voxels, most_voxels

# A scan that aligns nearly as well as most is not searched further, unless a wrong pose could align as well.
USUAL_SPREAD, LEAST_ENOUGH = 0.03, 0.74  # correlations
SHAPING = {"grid", "patch", "seg_widths", "seg_depths", "seg_block"}  # If one is set, a budget changes none.


def input_hashes(split: Split, method: str, held: Mapping[str, str] | None = None) -> dict[str, str]:
    """A hash of every file that training reads. `held` has the hashes of an atlas whose files are not here."""
    files = [path for case in [*split.atlases, *split.extra] for path in case.files]
    files += [path for case in split.train for path in (case.scans if METHODS[method].one_shot else case.files)]
    hashes = {str(path): (held or {}).get(str(path)) or file_hash(path) for path in dict.fromkeys(files)}
    frames = [case.frame for case in split.atlases if case.frame is not None]
    return hashes | ({"the atlases' frames": str(frames)} if frames else {})


def _windows(atlas: Volume, classes: np.ndarray) -> list[Window | None]:
    """A further contrast counts as CT only if it clearly is, as a phase or an ADC map may have any values."""
    windows = [ct_window(atlas, classes > 0)]
    for other in filter(None, atlas.further):
        labelled = resample(
            (classes > 0).view(np.uint8), np.linalg.inv(atlas.affine) @ other.affine, other.data.shape, nearest=True
        )
        windows.append(ct_window(other, labelled > 0) if is_ct(other) and labelled.any() else None)
    return windows


def _scaled(atlas: Labelled, hounsfield: bool, registers: bool) -> tuple[Scaled, list[Window | None]]:
    windows = [window if hounsfield else None for window in _windows(atlas.scan, atlas.classes)]
    return scale_all(atlas.scan, windows, registers), windows


def _space(
    atlas: Labelled, reference: Scaled, windows: Sequence[Window | None], settings: Settings, registers: bool
) -> Space:
    wanted, classes, scaled, (window, *further) = settings.space, atlas.classes, as_stored(reference), windows
    n4 = wanted.bias_correction and not (window or is_ct(atlas.scan))
    # Each of these asks for a grid whose sides can all be halved.
    must_halve = wanted.grid or settings.networks.planar or not settings.registration.reg_voxels
    preprocessing = Preprocessing(
        slice_axis=slice_axis_of(scaled.spacing) if wanted.keep_slices and not must_halve else None,
        window=window,
        search=wanted.search_rotations,
        in_a_body=wanted.placing != "affine",
        coarse_spacing=coarse_spacing(scaled, classes) if settings.has_localiser else None,
        matches=wanted.placing != "affine",
        by_mass=True,
        further_windows=tuple(further),
        registers_contrasts=registers,
        tolerance=TOLERANCE,
        free_size=wanted.placing == "affine",
    )
    return Space.around(scaled, classes, wanted.grid, wanted.max_voxels, settings.side_multiple, n4, preprocessing)


@dataclass(frozen=True)
class Planned:
    """`upright` is a space that aligns without rotating by right angles, which could undo a mirror."""

    fingerprint: Fingerprint
    plan: tuple[Decision, ...]
    settings: Settings
    space: Space
    upright: Space


def planned(
    atlas: Labelled,
    scans: Sequence[Case],
    given: dict[str, Any],
    orientation: str | None,
    registers: bool = False,
) -> Planned:
    """With `registers`, further contrasts are registered to the first."""
    affine, sample = resolve(given).changed(placing="affine"), at_even_places(scans, SAMPLE)
    reference, windows = _scaled(atlas, affine.space.hounsfield, registers)
    aligned, changed = _space(atlas, reference, windows, affine, registers), Adapted(reference, windows[0])
    with noted(quiet=True):  # Its window may not suit them.
        found = alignments(aligned, sample, orientation)
    if not are_like_the_atlas(found):
        changed = adapted(changed, atlas.classes, scans, orientation, affine.space.hounsfield)
    symmetry = symmetry_of(aligned)  # Adapting can make an atlas less symmetric, and a head must stay a head.
    if changed.mismatch.causes:
        reference, windows = changed.atlas, [changed.window]
        aligned = _space(atlas, reference, windows, affine, registers)
        found = alignments(aligned, sample, orientation)
    fingerprint = take_fingerprint(aligned, atlas, len(scans), found, symmetry, changed.mismatch)
    space = _space(atlas, reference, windows, resolve(given, [decisions.placing(fingerprint)]), registers)
    plan = decisions.plan(fingerprint, space.shape, space.slice_axis is not None) + decisions.motion(fingerprint, scans)
    if given.get("preset") == "paper":
        plan = [
            Decision(
                "Everything", "the paper preset uses the published settings, whatever the data", {"preset": "paper"}
            )
        ]
    elif given.get("minutes"):

        def workload(settings: Settings) -> budget.Workload:
            grid = _space(atlas, reference, windows, settings, registers)
            return budget.Workload(grid.shape, grid.slice_axis, len(scans), int(atlas.classes.max()) + 1)

        may_enlarge = SHAPING.isdisjoint({*given, *METHODS[affine.method].both})
        plan.append(
            budget.decision(lambda more: resolve(given, [*plan, Decision("", "", more)]), workload, may_enlarge)
        )
    settings, plan = resolve(given, plan), [*decisions.adaptation(changed.mismatch), *plan]
    space = _space(atlas, reference, windows, settings, registers)
    if fingerprint.correlation - USUAL_SPREAD >= LEAST_ENOUGH:
        enough = min(fingerprint.correlation - USUAL_SPREAD, WELL_ALIGNED)
        space = replace(space, preprocessing=replace(space.preprocessing, enough=enough))
    return Planned(fingerprint, as_applied(plan, settings), settings, space, aligned.upright)


def _lost(space: Space, classes: np.ndarray) -> list[int]:
    """The atlas's classes that no voxel of the working grid has."""
    return np.setdiff1d(
        np.flatnonzero(np.bincount(classes.ravel())), [0, *np.unique(space.classes(classes, space.matrix))]
    ).tolist()


def _on_a_fitting_grid(
    plan_for: Callable[[dict[str, Any]], Planned], given: dict[str, Any], classes: np.ndarray, count: int
) -> Planned:
    """Coarser than usual for a large `count` of classes, or finer to keep a small structure. The user's grid stays."""

    def with_at_most(voxels: int, subject: str, reason: str) -> Planned:
        found = plan_for(given | {"max_voxels": voxels})
        return replace(found, plan=(*found.plan, Decision(subject, reason, {"max_voxels": voxels})))

    chosen, most = plan_for(given), most_voxels(count)
    if "max_voxels" in given or chosen.settings.space.grid:
        return chosen
    if most < min(chosen.settings.space.max_voxels, math.prod(chosen.space.shape)):
        most = fitting_voxels(count)
        return with_at_most(most, "Many structures", "they need a coarser working grid, to fit in 4 GiB of memory")
    if _lost(chosen.space, classes) and most > chosen.settings.space.max_voxels:
        return with_at_most(min(most, FINEST_VOXELS), "Small structures", "they need a finer working grid than usual")
    return chosen


def design(
    dataset: Dataset,
    split: Split,
    given: dict[str, Any],
    orientation: str | None,
    extra_id: int | None,
    registers: bool = False,
) -> tuple[Record, dict[str, np.ndarray]]:
    """The run's record, and the atlas's arrays."""
    pairs = [read_labelled_case(case, orientation) for case in split.atlases if case.labels]
    table = label_table(dataset, [labels for _, labels in pairs])
    atlases = [Labelled.of(scan, labels, table) for scan, labels in pairs]
    first = atlases[0]
    plan_for = functools.partial(planned, first, split.train, orientation=orientation, registers=registers)
    chosen = _on_a_fitting_grid(plan_for, given, first.classes, len(table))
    settings, space, upright = chosen.settings, chosen.space, chosen.upright
    if lost := _lost(space, atlases[0].classes):
        ids = table.to_ids(np.array(lost)).tolist()
        raise InputError(
            f"{split.atlases[0].labels} has structures that are too small to learn on a working grid of "
            f"{sides(space.shape)} voxels: the ids {some(ids, 200)}. To leave them out, give --merge a table with a "
            f"row such as {ids[0]},0 for each. To learn them, raise max_voxels or grid in a --config file."
        )
    named = named_pairs(table.names)
    if settings.space.symmetry and (found := left_right_pairs(upright, first.classes, len(table), named)):
        table = replace(table, opposite=found.opposite, lone=found.lone)
    space = with_population(space, split.train, orientation) if space.preprocessing.matches else space
    arrays = atlas_arrays(space, table, atlases, like_the_cohort(space, atlases[1:], split.train, orientation))
    one_shot = METHODS[settings.method].one_shot
    record = Record(
        settings=settings,
        one_shot=one_shot,
        orientation=orientation,
        published=dataset.published,
        table=hooks_of(settings.method).label_table(table, extra_id),
        geometry=Geometry.of(space, first.scan.itk_affine),
        split=split,
        versions=versions(),
        hashes=input_hashes(split, settings.method),
        fingerprint=chosen.fingerprint,
        plan=(*decisions.inputs(dataset.contrasts.names, split.train, registers), *chosen.plan),
        contrasts=dataset.contrasts,
        given=tuple(sorted(given)),
        atlas_digests=tuple(digests(labels) for _, labels in pairs),
    )
    return replace(record, learned=identities(record)), arrays


def versions() -> dict[str, str]:
    from styleseg import __version__

    found = {"styleseg": __version__}
    for package in ("tensorflow", "keras", "numpy", "scipy", "nibabel", "SimpleITK"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:  # as with a vendor's own build of TensorFlow
            found[package] = "unknown"
    return found
