"""The many ways in which one scan can be stored. Each writer takes a RAS array, its affine and a folder."""

import gzip

import nibabel as nib
import numpy as np
import SimpleITK as sitk


def _save(image, path):
    nib.save(image, path)
    return path


def turned(data, affine):
    """The same image with its axes permuted, and two of them flipped."""
    return nib.Nifti1Image(data, affine).as_reoriented([[2, -1], [0, -1], [1, 1]])


def by_nibabel(kind, name, order="<", dtype=None):
    def write(data, affine, folder):
        image = turned(data, affine)
        header = None if kind is nib.MGHImage else kind.header_class(endianness=order)
        image = kind(np.asarray(image.dataobj), image.affine, header)
        image.set_data_dtype(dtype or data.dtype)
        path = _save(image, folder / name.lower())
        if name.isupper():
            for file in list(folder.iterdir()):
                file.rename(file.with_name(file.name.upper()))
        return path.with_name(name)

    return write


def _itk_image(data, affine, folder):
    path = _save(turned(data, affine), folder / "for-itk.nii")
    image = sitk.ReadImage(path)
    path.unlink()
    for key in image.GetMetaDataKeys():
        image.EraseMetaData(key)
    return image


def by_itk(name):
    def write(data, affine, folder):
        sitk.WriteImage(_itk_image(data, affine, folder), folder / name.lower(), useCompression=True)
        return (folder / name.lower()).rename(folder / name)

    return write


def dicom(data, affine, folder):
    image, series = _itk_image(data, affine, folder), folder / "series"
    series.mkdir()
    cosines = np.reshape(image.GetDirection(), (3, 3)).T[:2].ravel()
    for k, name in enumerate(np.random.default_rng(0).permutation(image.GetDepth())):
        plane, writer = image[:, :, k], sitk.ImageFileWriter()
        tags = {
            "0020|0032": "\\".join(f"{x:.5f}" for x in image.TransformIndexToPhysicalPoint((0, 0, k))),
            "0020|0037": "\\".join(f"{x:.7f}" for x in cosines),
            "0020|000e": "1.2.3.4", "0020|000d": "1.2.3", "0008|0060": "MR",
        }  # fmt: skip
        for tag, value in tags.items():
            plane.SetMetaData(tag, value)
        writer.KeepOriginalImageUIDOn()
        writer.SetImageIO("GDCMImageIO")
        writer.SetFileName(str(series / f"{name}.dcm"))
        writer.Execute(plane)
        (series / f"{name}.dcm").rename(series / f"IM{name}")
    return series


def one_form(keep):
    def write(data, affine, folder):
        image = turned(data, affine)
        matrix = image.affine.copy()
        image.set_sform(matrix if keep == "sform" else np.eye(4), int(keep == "sform"))
        image.set_qform(matrix if keep == "qform" else None, int(keep == "qform"))
        return _save(image, folder / "a.nii")

    return write


def in_unit(unit, millimetres):
    def write(data, affine, folder):
        image = nib.Nifti1Image(data, np.diag([1 / millimetres] * 3 + [1]) @ affine)
        image.header.set_xyzt_units(unit, "sec")
        return _save(image, folder / "a.nii")

    return write


def with_slope(data, affine, folder):
    image = nib.Nifti1Image((data * 2 - 100).astype(np.int16), affine)
    image.header.set_slope_inter(0.5, 50)
    return _save(image, folder / "a.nii")


def gzip_named_plain(data, affine, folder):
    (folder / "a.nii").write_bytes(gzip.compress(nib.Nifti1Image(data, affine).to_bytes()))
    return folder / "a.nii"


STORAGE = {
    "nifti1": by_nibabel(nib.Nifti1Image, "a.nii"),
    "nifti2, big-endian": by_nibabel(nib.Nifti2Image, "a.nii.gz", ">", np.float64),
    "capitals": by_nibabel(nib.Nifti1Image, "A.NII.GZ", ">"),
    "pair": by_nibabel(nib.Nifti1Pair, "a.hdr"),
    "pair by its image, in capitals": by_nibabel(nib.Nifti2Pair, "A.IMG"),
    "mgz": by_nibabel(nib.MGHImage, "a.mgz"),
    "mgz in capitals": by_nibabel(nib.MGHImage, "A.MGZ"),
    **{name: by_itk(name) for name in ("a.nrrd", "A.NRRD", "a.nhdr", "a.mha", "A.MHA", "a.mhd")},
    "dicom": dicom,
    "sform only": one_form("sform"),
    "qform only": one_form("qform"),
    "metres": in_unit("meter", 1000),
    "microns": in_unit("micron", 0.001),
    "slope": with_slope,
    "fourth axis": lambda data, affine, folder: _save(nib.Nifti1Image(data[..., None], affine), folder / "a.nii"),
    "gzip named plain": gzip_named_plain,
}
