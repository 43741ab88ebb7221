"""The speed figures. Name measurements to run only those: python -m benchmarks.speed examiners judges."""

from benchmarks import dummies, glmnet, large, learner_speed, libraries, starting
from benchmarks.common import by_name, run_named
from hdiv.pipeline.threads import single_threaded_blas

TABLES = {
    "speed_dummies": by_name(dummies.examiners, dummies.angrist_krueger, dummies.judges),
    "speed_large": by_name(
        large.tall_frame, large.tall, large.beyond_memory, large.beyond_memory_paper, large.wide_refit, large.growth
    ),
    "speed_dependent": by_name(large.dependent_errors),
    "speed_libraries": by_name(libraries.refit_on_cars, libraries.fixed_effects, libraries.lasso_path),
    "speed_learners": by_name(learner_speed.learners, learner_speed.second_outcome, learner_speed.search_for_curves),
    "speed_glmnet": by_name(glmnet.paper_on_cars, glmnet.paper_on_hard_cases, glmnet.wide_paper),
    "speed_starting": by_name(starting.first_fit, starting.further_splits, starting.start_up, starting.threads),
}

if __name__ == "__main__":
    with single_threaded_blas():
        run_named(TABLES)
