from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image
from playwright.sync_api import expect
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.formats import slicer
from data_util.formats.reading import read_scan
from data_util.volume import Segment
from tests import scanner
from tests.browser.driving import corners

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
    tab.slide("#level", "End")
    tab.slide("#window", "Home")
    tab.press("-")
    places = {}
    for plane in SPOTS:
        tab.plane(plane)
        places[plane] = tab.white_spot()
        assert tuple(np.sign(places[plane])) == SIDES[plane]
    for id_, plane in enumerate(SPOTS, start=300):
        tab.add(plane, id_)
        tab.plane(plane)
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
    for keys, erased in (("Shift", 5), ("Control+z", 0), ("Control+y", 5)):
        tab.page.keyboard.press(keys)
        tab.saved()
        assert np.sum(ids(tmp_path) != square) == erased
    assert tab.page.evaluate("document.documentElement.scrollWidth <= 1280")
    assert tab.page.locator("main .bar").evaluate_all("bars => bars.every(bar => bar.scrollWidth <= bar.clientWidth)")

    tab.press("1")
    before = tab.red().sum()
    tab.page.reload()
    tab.shows("a")
    expect(tab["#structures .name"]).to_have_attribute("title", "Liver (id 1017)")
    assert tab.red().sum() == pytest.approx(before, rel=0.05) and before > 5000
    tab.press("s")
    assert not tab.red().any()
    tab.press("4")
    tab.stroke((100, 100))
    expect(tab["#message"]).to_contain_text("hidden, so nothing was drawn")
    assert tab.red().any() and np.sum(ids(tmp_path) != square) == 5


def names(tmp_path):
    image = drawn(tmp_path)
    return [image.GetMetaData(key) for key in sorted(image.GetMetaDataKeys()) if key.endswith("_Name")]


def test_a_name_and_an_id_are_typed_and_tab_moves_on(tab, tmp_path):
    tab.add("Left kidney 4x", 25)
    assert names(tmp_path) == ["Liver", "Left kidney 4x"] and drawn(tmp_path).GetMetaData("Segment1_LabelValue") == "25"
    tab.press("F2", "Tab", "Tab")
    expect(tab.button("Add a structure")).to_be_focused()


def test_choosing_a_structure_does_not_rename_it_and_the_focus_survives(tab, tmp_path):
    tab.add("Spleen")
    tab.click("Liver")
    tab.press("4")
    expect(tab.button("Brush")).to_have_attribute("aria-pressed", "true")
    tab.press("Control+z")
    expect(tab["#structures .name"]).to_have_text(["Liver", "Structure 1018"])
    expect(tab.button("Liver")).to_be_focused()
    tab.stroke((0, 0))
    tab.saved()
    assert np.unique(ids(tmp_path)).tolist() == [0, 1017]
    tab.button("Liver").dblclick()
    tab.type("Lung")
    tab.stroke((50, 0))
    expect(tab["#structures .name"].first).to_have_text("Lung")


def test_an_outline_spares_other_structures_unless_it_is_told_not_to(tab, tmp_path):
    tab.square(40)
    tab.add("Muscle", 2)
    cavity = ids(tmp_path) == 1017
    tab.square(90)
    tab.saved()
    assert np.array_equal(ids(tmp_path) == 1017, cavity) and np.sum(ids(tmp_path) == 2) > cavity.sum() > 0
    tab.page.get_by_label("Over other structures").click()
    tab.square(90)
    tab.saved()
    assert 1017 not in ids(tmp_path)


def test_a_click_with_the_outline_draws_nothing_and_one_that_slips_over_the_edge_is_closed(tab, tmp_path):
    small = tab.large["width"] * 0.72
    tab.stroke((small, -100), (small + 2, -98), (small - 1, -97))
    tab.stroke((0, 0))
    expect(tab["#slices .drawn"]).to_have_count(0)
    tab.stroke((-60, 0), (-60, -345), (60, -345), (60, 0))
    tab.saved()
    voxels = np.argwhere(ids(tmp_path))
    assert len(voxels) == np.prod(np.ptp(voxels, axis=0) + 1) > 50 and voxels[:, 1].max() == SHAPE[1] - 1


@pytest.mark.parametrize("device", ["touch", "write"])
def test_a_finger_and_a_stylus_draw(tab, tmp_path, device):
    getattr(tab, device)(*corners(60))
    expect(tab["#slices .drawn"]).to_have_count(1)
    tab.saved()
    assert np.count_nonzero(ids(tmp_path)) > 25


def test_the_brush_is_round_and_shows_its_footprint_first(tab, tmp_path):
    tab.press("4", "+", "+", "+", "+")
    tab.page.mouse.move(*tab.at(0, 0))
    footprint = tab.red()
    assert footprint.any() and not ids(tmp_path).any()
    tab.stroke((0, 0))
    tab.press("1")
    tab.saved()
    x, y, _ = np.argwhere(ids(tmp_path)).T
    assert np.hypot(x - 10, 1.2 * (y - 13)).max() <= 5.5 and len(x) == pytest.approx(np.pi * 5.5**2 / 1.2, rel=0.1)
    assert np.sum(tab.red() != footprint) < 0.15 * footprint.sum()


def test_the_edge_brush_stops_at_an_edge(tmp_path, serve, visit):
    bright = np.indices(SHAPE)[0] > 12
    (tmp_path / "scans").mkdir()
    noisy = np.float32(bright + np.random.default_rng(0).normal(0, 0.05, SHAPE))
    nib.save(nib.Nifti1Image(noisy, np.eye(4)), tmp_path / "scans/a.nii.gz")
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")
    tab.add("Dark")
    tab.press("6", *"+++++")
    tab.stroke((0, -60), (0, 60))
    expect(tab["#slices .drawn"]).to_have_count(1)
    tab.saved()
    across = np.argwhere(ids(tmp_path))[:, 0]
    assert (across.min(), across.max()) == (4, 12)


def test_undo_covers_names_colours_and_removals_and_shows_its_slice(tab, tmp_path):
    tab.square(60)
    tab.add("Empty")
    tab.click("Remove Empty")
    tab.click("Rename Liver")
    tab.type("Spleen\n")
    tab.go_to(3)
    for expected in (["Liver"], ["Liver", "Empty"], ["Liver", "Structure 1018"], ["Liver"]):
        tab.press("Control+z")
        expect(tab["#structures .name"]).to_have_text(expected)
    expect(tab["#scans li"]).to_contain_text("Labelled")
    tab.press("Control+z")
    expect(tab["#scans li"]).not_to_contain_text("Labelled")
    assert tab.slice == 8 and not ids(tmp_path).any()
    expect(tab["#train"]).to_be_disabled()
    expect(tab["#why"]).to_have_text("Draw a structure first.")


def test_a_new_structure_has_a_colour_of_its_own_and_an_error_goes_with_its_cause(tab):
    tab.add("Second")
    tab.click("Remove Liver")
    tab.click("Add a structure")
    tab.type("Second\n")
    expect(tab["#message"]).to_contain_text("a name of its own")
    tab.press("F2")
    tab.type("Third\n")
    expect(tab["#message"]).to_be_hidden()
    assert len({one.input_value() for one in tab["#structures [type=color]"].all()}) == 2


@pytest.mark.parametrize("gain", [1e-3, 1e4])
def test_a_right_drag_changes_the_window_in_proportion_to_the_range(tmp_path, serve, visit, gain):
    (tmp_path / "scans").mkdir()
    nib.save(nib.Nifti1Image(np.float32(gain * np.indices(SHAPE).sum(0)), np.eye(4)), tmp_path / "scans/a.nii.gz")
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")
    before = tab.pixels()[200, 270, 0]
    tab.stroke((0, 0), (0, 100), button="right")
    expect(tab["#level"]).to_have_value("0.25")
    assert tab.pixels()[200, 270, 0] - before == pytest.approx(64, abs=4)


def test_the_radiological_view_mirrors_the_picture_and_not_the_labels(tmp_path, serve, visit):
    spotted(tmp_path / "scans")
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")
    tab.slide("#level", "End")
    tab.slide("#window", "Home")
    usual = tab.white_spot()
    tab["#sides"].click()
    tab.press("ArrowDown", "Enter")
    expect(tab["#sides"]).to_have_value("radiological")
    np.testing.assert_allclose(mirrored := tab.white_spot(), usual * [-1, 1], atol=2)
    tab.add("Spot")
    tab.press("4", "-")
    tab.stroke(mirrored)
    tab.saved()
    assert np.argwhere(ids(tmp_path)).tolist() == [list(SPOTS["Axial"])]


def test_the_labels_show_in_3d_and_the_view_is_saved_as_a_picture(tab):
    for z in (7, 8, 9):
        tab.go_to(z)
        tab.square(60)
    tab.click("3D view")
    before = tab.red()
    tab.stroke((0, 0), (60, 80))
    assert min(before.sum(), np.sum(tab.red() != before)) > 2000
    with tab.page.expect_download() as download:
        tab.click("Save as PNG")
    saved = np.array(Image.open(download.value.path()).convert("RGB")).astype(int)
    assert download.value.suggested_filename == "a.png" and np.sum(saved[..., 0] > saved[..., 2] + 40) > 2000


def test_a_tiny_volume_has_a_unit_that_suits_it(tmp_path, serve, visit):
    spotted(tmp_path / "scans", spacing=(0.1, 0.1, 0.1))
    tab = visit(serve(tmp_path / "scans"))
    tab.open("a")
    tab.add("Fimbria")
    tab.press("4")
    tab.stroke((0, 0))
    expect(tab["#structures output"]).to_have_text("0.009 mm³")


def test_a_file_replaces_a_drawing_only_after_a_question_and_never_another_scans(tab, tmp_path):
    tab.square(60)
    tab.saved()
    own, scan = ids(tmp_path), read_scan(tmp_path / "scans/a.nii.gz")
    cube = np.uint8(np.pad(np.ones((3, 3, 3)), [(2, side - 5) for side in SHAPE]))
    segments = [Segment(1, "Cube", (9, 9, 9))]
    slicer.write(tmp_path / "own.seg.nrrd", scan, cube, segments)
    slicer.write(tmp_path / "ours.seg.nrrd", scan, cube, segments, {"StyleSeg_Scan": "another"})
    slicer.write(tmp_path / "theirs.seg.nrrd", replace(scan, data=scan.data[:-3]), cube[:-3], segments)
    for name, words in (("ours", "drawn on another scan"), ("theirs", "does not fit")):
        tab.choose_file(tmp_path / f"{name}.seg.nrrd")
        expect(tab["#message"]).to_contain_text(words)
    for answer, expected in (("Go back", "Liver"), ("Replace it", "Cube")):
        tab.choose_file(tmp_path / "own.seg.nrrd")
        tab.click(answer)
        expect(tab["#structures .name"]).to_have_text([expected])
    tab.saved()
    (copy,) = copies(tmp_path)
    assert np.array_equal(ids(tmp_path), cube) and np.array_equal(copy, own)


def copies(tmp_path):
    return [sitk.GetArrayFromImage(sitk.ReadImage(path)).T for path in tmp_path.glob("runs/*/.styleseg/saved/*/*.nrrd")]


def test_a_stroke_that_leaves_the_image_is_kept(tab, tmp_path):
    tab.click("Brush")
    tab.stroke((0, 0), (0, -100), (0, -340))
    tab.saved()
    assert ids(tmp_path).any()


def fill(tab):
    with tab.page.expect_response("**/atlas?*"):
        tab.click("Fill between slices")
    tab.saved()


def test_filled_slices_are_filled_anew_even_after_a_reload(tab, tmp_path):
    def areas():
        return np.count_nonzero(ids(tmp_path), axis=(0, 1))[8:13]

    tab.square(40)
    tab.go_to(12)
    tab.square(120)
    tab.saved()
    fill(tab)
    first = areas()
    assert (np.diff(first) > 0).all()
    tab.page.reload()
    tab.shows("a")
    expect(tab["#slices .filled"]).to_have_count(3)
    expect(tab["#slices .drawn"]).to_have_count(2)
    tab.go_to(12)
    tab.press("3")
    tab.square(170)
    tab.saved()
    fill(tab)
    assert (areas()[2:] > first[2:]).all()


def test_structures_on_different_slices_are_each_filled_and_a_thin_one_stays_whole(tab, tmp_path):
    for z in (4, 7, 10):
        tab.go_to(z)
        tab.square(30, across=-100)
    tab.add("Vessel", 2)
    tab.press("4")
    for z, down in ((5, -150), (8, 0), (11, 150)):
        tab.go_to(z)
        tab.stroke((100, down))
    tab.saved()
    fill(tab)
    for id_, slices in ((1017, range(4, 11)), (2, range(5, 12))):
        mask = ids(tmp_path) == id_
        assert np.flatnonzero(mask.any(axis=(0, 1))).tolist() == list(slices)
        assert ndimage.label(mask, np.ones((3, 3, 3)))[1] == 1


@pytest.mark.parametrize(("answer", "counts"), [("Keep mine", (1, 5)), ("Take theirs", (5, 1))])
def test_two_tabs_make_a_conflict_in_which_both_sides_are_kept(tab, visit, tmp_path, answer, counts):
    other = visit(tab.page.url)
    other.shows("a")
    other.click("Brush")
    other.stroke((50, 50))
    other.saved()
    tab.press("4", "-")
    tab.stroke((-50, -50))
    expect(tab["#saved"]).to_contain_text("Not saved")
    assert np.count_nonzero(ids(tmp_path)) == 5
    tab.click(answer)
    tab.saved()
    assert tuple(map(np.count_nonzero, [ids(tmp_path), *copies(tmp_path)])) == counts


@pytest.mark.parametrize("stays_open", [True, False])
def test_strokes_drawn_while_the_server_is_down_are_saved_or_offered(tab, serve, visit, tmp_path, stays_open):
    serve.stop()
    tab.square(60)
    expect(tab["#saved"]).to_contain_text("Not saved")
    if not stays_open:
        tab.page.close()
    again = visit(serve(tmp_path / "scans"))
    if not stays_open:
        again.click("Restore them")
    (tab if stays_open else again).saved()
    assert np.count_nonzero(ids(tmp_path)) > 25


def test_keys_that_are_pressed_while_a_scan_loads_act_on_it_and_long_names_show_whole(tmp_path, serve, visit):
    names = [f"sub-01_ses-baseline_acq-highres_run-{run}_desc-preproc_T1w" for run in (1, 2)]
    for name in names:
        spotted(tmp_path / "scans", name=f"{name}.nii")
    tab = visit(serve(tmp_path / "scans"))
    tab.open(names[0])
    held = []
    tab.page.route("**/image?*", lambda route: held.append(route))
    with tab.page.expect_request("**/image?*"):
        tab.press("n")
    tab.press("4", "PageUp", "PageUp")
    expect(tab["#veil"]).to_contain_text("Loading")
    held[0].continue_()
    tab.shows(names[1])
    expect(tab["#slice-number"]).to_have_text("Slice 11 of 17")
    expect(tab.button("Brush")).to_have_attribute("aria-pressed", "true")
    assert tab["#scans b"].evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")


def test_names_stay_text_and_a_bad_scan_says_why(tmp_path, serve, visit):
    name = "<img src=x onerror=alert(1)> 50% #1?"
    spotted(tmp_path / "scans", name=f"{name}.nii")
    (tmp_path / "scans/broken.nii").write_bytes(b"0" * 500)
    tab = visit(serve(tmp_path / "scans"))
    tab.open(name)
    tab.add("<b>Rückenmark</b>")
    tab.page.reload()
    tab.shows(name)
    expect(tab["#structures .name"]).to_have_text("<b>Rückenmark</b>")
    assert tab.page.locator("img[src=x]").count() == 0
    tab.click("broken")
    expect(tab.page.locator("#veil")).to_contain_text("broken.nii is truncated or damaged")
    tab.click("Leave it out")
    expect(tab["#scans [aria-current]"]).to_contain_text("Left out")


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
        tab.slide("#level", "End")
        tab.slide("#window", "Home")
        return tuple(np.sign(tab.white_spot()))

    assert [spot_after(key) for key in "]k["] == [(1, -1), (1, 1), (-1, 1)]
    expect(tab.page.locator("#frames")).to_contain_text("Frame 2 of 2")
    tab.add("Liver")
    tab.square(40)
    tab.saved()
    assert [path.name for path in (tmp_path / "runs/scans-labels").glob("*.nrrd")] == ["a.frame-2.seg.nrrd"]
    tab.page.reload()
    expect(tab.page.locator("#slices .drawn")).to_have_count(1)
