"""What each trust model would pay for a design, if rounds were unlimited."""

from qndm_qrng import _defaults
from qndm_qrng.analysis.trust import MODELS, model_named
from qndm_qrng.errors import InputError
from qndm_qrng.theory.design import check_lambdas
from qndm_qrng.theory.named import DesignLike, load_design


def limiting_rates(
    design: DesignLike = _defaults.DESIGN, lambdas: int | None = None
) -> dict[str, float | None]:
    """Bits per round on an ideal device, before the costs of a finite block, by trust model.

    Args:
        design: A `Design`, its name or its file.
        lambdas: L, the number of coupling strengths; by default 30, or what the design needs.

    Returns:
        The rate under each model's name. It is None where the design is outside the model.

    Raises:
        InputError: The design is unknown, or L is too small for it.

    Examples:
        >>> import qndm_qrng as qq
        >>> rates = qq.limiting_rates("paper")
        >>> round(rates["paper"], 3), round(rates["iid"], 3)
        (1.426, 1.577)
    """
    design = load_design(design)
    lambdas = check_lambdas(design, lambdas)
    rates: dict[str, float | None] = {}
    for name in MODELS:
        try:
            rates[name] = model_named(name).limiting_rate(design, lambdas)
        except InputError:
            rates[name] = None
    return rates
