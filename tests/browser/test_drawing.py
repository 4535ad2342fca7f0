import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from tests import scanner

SHAPE = (21, 27, 17)  # in RAS order
# One in each middle plane: to the left and the front, to the right and the top, to the back and the bottom.
SPOTS = {"Axial": (4, 20, 8), "Coronal": (15, 13, 13), "Sagittal": (10, 5, 3)}
SIDES = {"Axial": (-1, -1), "Coronal": (1, -1), "Sagittal": (-1, 1)}  # of the screen, across and down


def spotted(folder, axes="RAS", spacing=(1, 1.2, 1.4), degrees=(0, 0, 0), name="a.nii.gz"):
    data = np.int16(np.indices(SHAPE).sum(0))
    for spot in SPOTS.values():
        data[spot] = 3000
    linear = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    image = nib.Nifti1Image(data, nib.affines.from_matvec(linear, (30, -20, 11)))
    stored = image.as_reoriented(nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", axes))))
    folder.mkdir(exist_ok=True)
    if name == "a":
        scanner.slices(folder / name, np.asarray(stored.dataobj), stored.affine)
    else:
        nib.save(stored, folder / name)
    return image


def drawn(tmp_path, name="a"):
    """Read by ITK, and not by us."""
    return sitk.ReadImage(tmp_path / f"runs/scans-labels/{name}.seg.nrrd")


def ids(tmp_path):
    return sitk.GetArrayFromImage(drawn(tmp_path)).T


@pytest.fixture
def tab(tmp_path, serve, visit):
    spotted(tmp_path / "scans")
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")
    tab.add("Liver", 1017)
    return tab


@pytest.mark.parametrize(
    "storage",
    [
        {"axes": "LAS"},
        {"axes": "LPS"},
        {"axes": "PIR"},
        {"axes": "LPS", "degrees": (20, -15, 25)},
        {"axes": "LIP", "spacing": (1, 5, 1)},
        {"axes": "LPS", "name": "a"},
    ],
    ids=["LAS", "LPS", "PIR", "oblique", "thick slices", "DICOM"],
)
def test_a_dab_on_what_is_seen_lands_on_that_voxel_in_each_plane(tmp_path, serve, visit, storage):
    image = spotted(tmp_path / "scans", **storage)
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")
    tab.slide("#level", 1.5)
    tab.slide("#window", 0.5)
    tab.slide("#size", 1)
    places = {}
    for plane in SPOTS:
        tab.page.select_option("#plane", label=plane)
        places[plane] = tab.white_spot()
        assert tuple(np.sign(places[plane])) == SIDES[plane]
    for id_, plane in enumerate(SPOTS, start=300):
        tab.add(plane, id_)
        tab.page.select_option("#plane", label=plane)
        tab.click("Cursor")
        tab.stroke((0, 0))
        tab.click("Brush")
        tab.stroke(places[plane])
        tab.saved()
        tab.click("Cursor")
        tab.stroke((0, 0))
    labels = drawn(tmp_path)
    for id_, spot in enumerate(SPOTS.values(), start=300):
        (index,) = np.argwhere(id_ == sitk.GetArrayFromImage(labels).T).tolist()
        in_ras = np.multiply(labels.TransformIndexToPhysicalPoint(index), (-1, -1, 1))
        np.testing.assert_allclose(in_ras, nib.affines.apply_affine(image.affine, spot), atol=0.01)
        if "name" not in storage:
            assert nib.load(tmp_path / "scans/a.nii.gz").dataobj[tuple(index)] == 3000


def test_outline_eraser_undo_and_redo_are_saved_and_outlast_a_reload(tab, tmp_path):
    tab.square(60)
    tab.saved()
    square = ids(tmp_path)
    sides = np.ptp(np.argwhere(square), axis=0) + 1
    assert np.sum(square == 1017) == sides.prod() > 25 and sides[2] == 1
    tab.page.keyboard.press("5")
    tab.stroke((0, 0))
    for keys, erased in (("Shift", 9), ("Control+z", 0), ("Control+y", 9)):
        tab.page.keyboard.press(keys)
        tab.saved()
        assert np.sum(ids(tmp_path) != square) == erased
    assert tab.page.evaluate("document.documentElement.scrollWidth <= 1280")
    assert tab.page.locator("main .bar").evaluate_all("bars => bars.every(bar => bar.scrollWidth <= bar.clientWidth)")

    def red():
        pixels = tab.pixels().astype(int)
        return np.sum(pixels[..., 0] > pixels[..., 2] + 40)

    before = red()
    tab.page.reload()
    tab.shows("a")
    expect(tab.page.get_by_label("Name", exact=True)).to_have_value("Liver")
    expect(tab.page.get_by_label("Id", exact=True)).to_have_value("1017")
    assert red() == pytest.approx(before, rel=0.05) and before > 5000
    tab.page.keyboard.press("s")
    assert red() == 0


def test_a_stroke_that_leaves_the_image_is_kept(tab, tmp_path):
    tab.click("Brush")
    tab.stroke((0, 0), (0, -100), (0, -340))
    tab.saved()
    assert ids(tmp_path).any()


def test_slices_between_are_filled_and_filled_anew(tab, tmp_path):
    def areas():
        tab.saved()
        return np.count_nonzero(ids(tmp_path), axis=(0, 1))[8:13]

    tab.square(40)
    for _ in range(4):
        tab.page.keyboard.press("PageUp")
    tab.square(120)
    tab.click("Fill between slices")
    expect(tab.page.locator("#slices .filled")).to_have_count(3)
    expect(tab.page.locator("#slices .drawn")).to_have_count(2)
    first = areas()
    assert (np.diff(first) > 0).all()
    tab.square(170)
    tab.saved()
    with tab.page.expect_response("**/atlas?*"):
        tab.click("Fill between slices")
    assert (areas()[2:] > first[2:]).all()


@pytest.mark.parametrize(("answer", "count"), [("Keep mine", 1), ("Take theirs", 9)])
def test_two_tabs_make_a_conflict_that_the_user_settles(tab, visit, tmp_path, answer, count):
    other = visit(tab.page.url)
    other.shows("a")
    other.click("Brush")
    other.stroke((50, 50))
    other.saved()
    tab.click("Brush")
    tab.slide("#size", 1)
    tab.stroke((-50, -50))
    expect(tab.page.locator("#saved")).to_contain_text("Not saved")
    assert np.count_nonzero(ids(tmp_path)) == 9
    tab.click(answer)
    tab.saved()
    assert np.count_nonzero(ids(tmp_path)) == count
    assert len(list(tmp_path.glob("runs/scans-labels/.styleseg/saved/*/a.seg.nrrd"))) == (answer == "Keep mine")


def test_a_stroke_is_saved_once_the_server_answers_again(tab, tmp_path):
    tab.page.route("**/atlas?*", lambda route: route.abort())
    tab.square(60)
    expect(tab.page.locator("#saved")).to_contain_text("Not saved")
    tab.page.unroute("**/atlas?*")
    tab.saved()
    assert ids(tmp_path).any()


def test_names_stay_text_and_a_bad_scan_says_why(tmp_path, serve, visit):
    name = "<img src=x onerror=alert(1)> 50% #1?"
    spotted(tmp_path / "scans", name=f"{name}.nii")
    (tmp_path / "scans/broken.nii").write_bytes(b"0" * 500)
    tab = visit(serve(tmp_path / "scans"))
    tab.open(name)
    tab.add("<b>Rückenmark</b>")
    tab.page.reload()
    tab.shows(name)
    expect(tab.page.get_by_label("Name", exact=True)).to_have_value("<b>Rückenmark</b>")
    assert tab.page.locator("img[src=x]").count() == 0
    tab.click("broken")
    expect(tab.page.locator("#veil")).to_contain_text("broken.nii is truncated or damaged")


def test_frames_and_contrasts_are_stepped_through_and_each_frame_has_its_own_drawing(tmp_path, serve, visit):
    (tmp_path / "scans/imagesTr").mkdir(parents=True)
    for channel, across in enumerate((4, 16)):
        data = np.repeat(np.int16(np.indices(SHAPE).sum(0))[..., None], 2, -1)
        data[across, 20, 8, 0] = data[across, 5, 8, 1] = 3000
        for name in "ab":
            nib.save(nib.Nifti1Image(data, np.eye(4)), tmp_path / f"scans/imagesTr/{name}_000{channel}.nii")
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")

    def spot_after(key):
        tab.page.keyboard.press(key)
        expect(tab.page.locator("#stage")).to_have_attribute("aria-busy", "false")
        tab.slide("#level", 1.5)
        tab.slide("#window", 0.5)
        return tuple(np.sign(tab.white_spot()))

    assert [spot_after(key) for key in "]k["] == [(1, -1), (1, 1), (-1, 1)]
    expect(tab.page.locator("#frames")).to_contain_text("Frame 2 of 2")
    tab.add("Liver")
    tab.square(40)
    tab.saved()
    assert [path.name for path in (tmp_path / "runs/scans-labels").glob("*.nrrd")] == ["a.frame-2.seg.nrrd"]
    tab.page.reload()
    expect(tab.page.locator("#slices .drawn")).to_have_count(1)
