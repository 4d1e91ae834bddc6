"""What a certificate may depend on."""

import qndm_qrng as qq


def test_the_certificate_depends_on_the_counts_and_not_on_the_order(default_run):
    rounds = default_run.record.to_arrays()
    backwards = {name: values[::-1] for name, values in rounds.items()}
    first, second = (
        qq.analyze(qq.ShotRecord.from_arrays("paper", **r)) for r in (rounds, backwards)
    )
    assert first.certificate == second.certificate
