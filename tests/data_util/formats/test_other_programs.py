"""Files as other segmentation tools, planning systems and Philips scanners write them."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
from pydicom import uid

from data_util.datasets.discover import find_maps, find_scans
from data_util.errors import InputError
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_map, read_scan, read_series
from data_util.volume import Segment
from tests import scanner

DATA = np.random.default_rng(0).integers(1, 900, (7, 9, 6)).astype(np.int16)
IDS = np.zeros(DATA.shape, np.uint8)
IDS[1:3, 2:5, 1:3], IDS[4:6, 2:7, 2:4] = 1, 5
NIBABELS = Path(nib.__file__).parent / "tests/data"


def test_totalsegmentators_names_are_read_and_do_not_excuse_another_scans_grid(tmp_path):
    rows = "".join(
        f'<Label Key="{id_}" Red="1" Green="0" Blue="0.2" Alpha="1"><![CDATA[{name}]]></Label>'
        for id_, name in {1: "spleen", 2: "absent", 5: "liver"}.items()
    )
    image = nib.Nifti1Image(IDS, np.eye(4))
    table = f'<?xml version="1.0"?><CaretExtension><LabelTable>{rows}</LabelTable></CaretExtension>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension(0, table.encode()))
    nib.save(image, path := tmp_path / "a.nii.gz")
    for scan in (None, read_scan(nib.Nifti1Image(DATA, np.eye(4)))):
        assert read_labels(path, on=scan).segments == (
            Segment(1, "spleen", (255, 0, 51)),
            Segment(5, "liver", (255, 0, 51)),
        )
    with pytest.raises(InputError, match="does not fit"):
        read_labels(path, on=read_scan(nib.Nifti1Image(DATA, nib.affines.from_matvec(np.eye(3), [1, 0, 0]))))


def older_mitk(layer, name, value):
    properties = f'<property key="name"><string value="{name}"/></property>'
    properties += f'<property key="value"><unsigned value="{value}"/></property>'
    return {f"org.mitk.label_00{layer}_00001": f"<Label>{properties}</Label>"}


@pytest.mark.parametrize("is_older", [False, True])
def test_mitks_groups_are_joined_under_their_names(is_older, tmp_path):
    groups = [{"labels": [{"name": "Head", "value": 1}]}, {"labels": [{"name": "Tail", "value": 5}]}]
    fields = {"org.mitk.multilabel.segmentation.labelgroups": json.dumps(groups)}
    fields = older_mitk(0, "Head", 1) | older_mitk(1, "Tail", 1) if is_older else fields
    header = {"space": "RAS", "kinds": ["vector", *["domain"] * 3], "space directions": [[np.nan] * 3, *np.eye(3)]}
    nrrd.write(str(tmp_path / "a.nrrd"), np.uint16([IDS == 1, (IDS == 5) * (1 if is_older else 5)]), header | fields)
    labels = read_labels(tmp_path / "a.nrrd")
    for segment, (name, id_) in zip(labels.segments, {"Head": 1, "Tail": 5}.items(), strict=True):
        assert segment.name == name and np.array_equal(labels.data == segment.id, id_ == IDS)


def test_ids_that_float32_may_have_rounded_get_a_warning(caplog):
    read_labels(nib.Nifti1Image(np.float32(IDS > 0) * np.float32(576073732), np.eye(4)))
    assert "float32" in caplog.text


def test_an_analyze_file_is_read_along_the_axes_of_its_orient_field(tmp_path):
    image = nib.AnalyzeImage(DATA[::-1].transpose(0, 2, 1), np.diag([-1.0, 3, 2, 1]))
    image.header["orient"] = b"\x01"
    nib.save(image, tmp_path / "a.hdr")
    scan = read_scan(tmp_path / "a.hdr")
    assert np.array_equal(scan.data, DATA) and scan.spacing.tolist() == [1, 2, 3]


def test_a_par_rec_pair_is_one_scan_as_nibabel_reads_it(tmp_path):
    for ending in ("PAR", "REC"):
        shutil.copy(NIBABELS / f"phantom_EPI_asc_CLEAR_2_1.{ending}", tmp_path / f"a.{ending}")
    (case,), theirs = find_scans([tmp_path]), nib.as_closest_canonical(nib.load(tmp_path / "a.PAR"))
    ours = read_series(case.image)
    assert np.allclose(ours.data, theirs.get_fdata()) and np.allclose(ours.affine, theirs.affine)
    (tmp_path / "a.REC").write_bytes(b"short")
    with pytest.raises(InputError, match="truncated"):
        read_series(case.image)


def test_a_par_rec_pair_of_echoes_is_no_time_series(tmp_path):
    shutil.copy(NIBABELS / "T1_dual_echo.PAR", tmp_path / "a.PAR")
    with (tmp_path / "a.PAR").open() as text:
        (tmp_path / "a.REC").write_bytes(bytes(2 * np.prod(nib.parrec.PARRECHeader.from_fileobj(text).get_rec_shape())))
    with pytest.raises(InputError, match="different echoes"):
        read_series(tmp_path / "a.PAR")


def test_a_map_gets_its_real_world_values_in_place_of_its_rescaling(tmp_path):
    mapping = scanner.item(RealWorldValueSlope=0.001, RealWorldValueIntercept=2.0)
    mapping.MeasurementUnitsCodeSequence = [scanner.item(CodeValue="mm2/s")]
    fields = {"RealWorldValueMappingSequence": [mapping], "RescaleSlope": 3, "RescaleIntercept": 0}
    adc = read_map(scanner.slices(tmp_path / "adc", DATA, np.eye(4), **fields), None)
    assert np.allclose(adc.data, DATA / 1000 + 2) and adc.unit == "mm2/s"
    assert read_map(scanner.slices(tmp_path / "pet", DATA, np.eye(4), Units="BQML"), None).unit == "Bq/ml"


def test_a_dose_is_a_map_in_gray_and_never_a_scan(tmp_path):
    place = {key: value for part in scanner.geometry(np.diag([2.0, 2, 9, 1]), 0) for key, value in part.items()}
    fields = {"Modality": "RTDOSE", "DoseUnits": "GY", "DoseGridScaling": 0.01, "NumberOfFrames": 6}
    fields |= {"GridFrameOffsetVector": [0, 3, 6, 9, 12, 15]} | place | scanner.pixels(DATA)
    scanner.save(tmp_path / "p1_dose.dcm", uid.RTDoseStorage, **fields)
    (case,) = find_maps(tmp_path)
    dose = read_map(case.image, None)
    assert np.allclose(dose.data, DATA / 100) and dose.spacing.tolist() == [2, 2, 3] and dose.unit == "Gy"
    with pytest.raises(InputError, match="no DICOM scan"):
        read_scan(case.image)
