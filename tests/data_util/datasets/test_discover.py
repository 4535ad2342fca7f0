from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from data_util.datasets.discover import unique_names


@given(
    st.sets(
        st.tuples(
            st.lists(st.sampled_from(["a", "A", "b", "a_b"]), max_size=3).map(tuple),
            st.sampled_from(["t.nii", "T.nii", "t.mgz", "a_t.nii", "t_nii.nii"]),
        ),
        max_size=12,
    )
)
def test_two_scans_never_share_a_name(parts):
    names = unique_names([Path("/", *folders, name) for folders, name in sorted(parts)])
    assert len({name.casefold() for name in names}) == len(parts)
