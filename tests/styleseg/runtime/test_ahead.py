import weakref

import numpy as np

from data_util.errors import InputError
from styleseg.runtime.ahead import ahead


def test_a_refused_scan_is_freed_while_its_error_waits():
    scans = []

    def refuse(name):
        scans.append(weakref.ref(scan := np.zeros(3)))
        raise InputError(f"{name} has {scan.size} voxels.")

    errors = [one.exception() for one in ahead(refuse, "ab", depth=2)]
    assert [str(error) for error in errors] == ["a has 3 voxels.", "b has 3 voxels."]
    assert [scan() for scan in scans] == [None, None]
