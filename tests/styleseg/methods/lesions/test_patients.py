import pytest

from styleseg.methods.lesions.patients import find_patients
from tests.support import tree


@pytest.mark.parametrize(
    "t1, flair, mask, enhanced, name",
    [
        ("p/p_t1", "p/p_flair", "p/p_seg", "p/p_t1ce", "p"),
        ("p/p-t1n", "p/p-t2f", "p/p-seg", "p/p-t1c", "p"),
        ("p/p_T1", "p/p_FLAIR", "p/p_segm", "p/p_T1GD", "p"),
        ("p/T1", "p/FLAIR", "p/lesion", "p/post_T1", "p"),
        (
            "sub-1/anat/sub-1_T1w",
            "sub-1/anat/sub-1_FLAIR",
            "derivatives/m/sub-1/anat/sub-1_desc-lesion_mask",
            "sub-1/anat/sub-1_ce-gd_T1w",
            "sub-1",
        ),
    ],
)
def test_patients_are_found_and_an_enhanced_t1_never_stands_in(t1, flair, mask, enhanced, name, tmp_path):
    files = [tmp_path / f"{file}.nii.gz" for file in (t1, flair, mask, enhanced)]
    (case,), problems = find_patients([tree(tmp_path, *files)], masks=True)
    assert (case.name, case.files, problems) == (name, files[:3], [])
    files[0].unlink()
    cases, (problem,) = find_patients([tmp_path], masks=True)
    assert not cases and f"{name} has no T1" in problem


def test_upenn_as_downloaded_prefers_the_manual_masks(tmp_path, caplog):
    names = [f"UPENN-GBM-0000{n}" for n in ("1_11", "2_11", "2_21")]
    tree(
        tmp_path,
        *(f"images_structural/{name}/{name}_{kind}.nii.gz" for name in names for kind in ("T1", "T1GD", "FLAIR")),
        *(f"automated_segm/{name}_automated_approx_segm.nii.gz" for name in names[:2]),
        f"images_segm/{names[0]}_segm.nii.gz",
    )
    patients, problems = find_patients([tmp_path], masks=True)
    assert [(one.name, one.labels.parent.name) for one in patients] == [
        (names[0], "images_segm"),
        (names[1], "automated_segm"),
    ]
    assert not problems and f"skipped: {names[2]}" in caplog.text
