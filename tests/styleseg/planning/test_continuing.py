from types import SimpleNamespace

from styleseg.planning.continuing import continued_settings
from styleseg.run.settings import Settings


def test_a_runs_own_labels_and_old_weights_do_not_drown_its_corrections():
    before = Settings(iterations=2, seg_steps=500, lessons=4, cgd_weight=3.0, kept_share=0.5)
    parent = SimpleNamespace(settings=before, record=SimpleNamespace(ancestry=()))
    settings = continued_settings(parent, {}, knows_the_scans=True)
    assert (settings.seg_steps, settings.lessons, settings.cgd_weight, settings.kept_share) == (160, 1, 1, 0.3)
    assert continued_settings(parent, {}).kept_share == 0
    assert continued_settings(parent, {"cgd_weight": 2.0}).cgd_weight == 2
