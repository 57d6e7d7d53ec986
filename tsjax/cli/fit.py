"""`tsjax fit`"""

from tsjax._files import check_writable
from tsjax.cli import console, saving
from tsjax.cli.blocks import SURVEY_NOISE, Besides
from tsjax.cli.groups import option
from tsjax.cli.methods import MethodChoice
from tsjax.cli.models import ModelChoice, NoiseOption, Restrictions, SeedOption
from tsjax.cli.reading import Source


def fit(
    output: saving.Output,
    model: ModelChoice,
    restrictions: Restrictions,
    method: MethodChoice,
    source: Source,
    besides: Besides,
    survey_noise: str | None = SURVEY_NOISE,
    noise: NoiseOption = None,
    test: list[str] | None = option(
        "Test one, as in theta_p=theta_q; repeatable. For gmm and quasi-bayes the default "
        "is that and kappa_p=kappa_q, and 'none' skips them.",
        "EQUATION",
    ),
    seed: SeedOption = 0,
) -> None:
    """Estimate a term structure model from a file of yields."""
    from tsjax.cli import hypotheses, running

    family = restrictions.on(besides.family(model.family(noise, dated=True)))
    estimator = method.estimator(output.out and output.out / running.CHECKPOINT)
    panel = besides.on(method.read(source), model.floor, survey_noise)
    check_writable(output.out, running.OUTPUT_FILES, [*source.files, *besides.files(model.floor)])
    equations = hypotheses.choose(test, estimator, family, panel)
    result = running.run_fit(family, panel, estimator, seed, output)
    with console.working("Checking the fit") as progress:
        tests = hypotheses.run(result, equations, progress)
    running.deliver(result, model.model, output, tests)
