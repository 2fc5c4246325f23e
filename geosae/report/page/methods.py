"""What each method does, in words for a reader of the report."""

DESCRIPTIONS = {
    "direct": "Each area's estimate is the survey-weighted value of its own sample. Standard "
    "errors follow the survey's design. An area with no sample has no estimate.",
    "fh": "The area-level model of Fay and Herriot (1979). Each estimate is a weighted average of "
    "the area's direct estimate and a regression on its covariates. The more precise the direct "
    "estimate, the more weight it gets.",
    "nfh": "The nonlinear Fay-Herriot model of Parker (2024). Each area's direct estimate is "
    "combined with a flexible function of its covariates.",
    "subarea": "A subarea-level model. Direct estimates of the sampled subareas are related to "
    "their covariates, with random effects for areas and subareas. Every subarea is predicted, "
    "and the predictions are averaged by population.",
    "bhf": "The nested-error regression of Battese, Harter and Fuller (1988). Households' "
    "outcomes are related to covariates, with a random effect for each area, which predicts the "
    "area's mean.",
    "ebp": "The empirical best predictor of Molina and Rao (2010). Households' outcomes are "
    "related to covariates, with a random effect for each area. Each indicator is its expected "
    "value over the area's whole population, given the sample.",
    "ell": "The method of Elbers, Lanjouw and Lanjouw (2003). A regression fitted to the survey "
    "simulates every household's outcome many times, and the indicators are averaged over the "
    "simulations.",
    "xgboost": "Gradient-boosted trees predict the outcome from the covariates, and the "
    "predictions are averaged by population, after Merfeld and Newhouse (2023).",
    "cubist": "Rules with a regression in each predict the outcome from the covariates, and the "
    "predictions are averaged by population, after Merfeld and Newhouse (2023).",
    "brf": "Boosted regression forests predict the outcome from the covariates, and the "
    "predictions are averaged by population, after Merfeld and Newhouse (2023).",
    "merf": "The mixed effects random forest of Krennmair and Schmid. A random forest predicts the "
    "outcome from the covariates, and a random effect adds what each area's own sample shows.",
    "boosted-mixed": "Boosted trees predict the outcome from the covariates, and random effects "
    "add what each area's own sample shows.",
    "auto": "Several models are fitted, and judged by how well they predict areas that were left "
    "out. The estimates combine their predictions with each area's own sample.",
}
