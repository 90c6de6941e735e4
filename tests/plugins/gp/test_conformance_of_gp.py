from abob_core.testing import BanditSuite


class TestGp(BanditSuite):
    name = "gp"


class TestAuto(BanditSuite):
    name = "auto"
