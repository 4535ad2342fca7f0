from data_util.labels.sides import named_pairs


def test_sides_are_known_by_name_and_a_hearts_chambers_are_no_pair():
    names = [
        "Left-Putamen",
        "ctx-rh-cuneus",
        "Putamen_R",
        "ctx-lh-cuneus",
        "left ventricle",
        "right ventricle",
        "Liver",
    ]
    assert named_pairs([*names, "Right-Lateral-Ventricle", "Left-Lateral-Ventricle"]) == [(0, 2), (3, 1), (8, 7)]
