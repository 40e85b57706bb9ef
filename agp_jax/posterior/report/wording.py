"""What the report says of every fit."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 8) -> str:
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1:,} more"]
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))


FINDINGS = (
    "Each line below changes one column, keeps the others as they are, and averages over the rows."
)
EVIDENCE = {
    "clear": "It is clear that this predictor matters.",
    "probable": "This predictor probably matters. The doubt shrinks its estimate towards 0.",
    "undecided": "It is undecided whether this predictor matters, so this is shrunk towards 0.",
}
MAY_BE_NONE = "The interval includes 0, so there may be no effect."

METHOD = (
    "The model is a Bayesian additive Gaussian process. It writes the response as a sum of smooth "
    "pieces, each of a few predictors, and learns from the data which predictors and pieces there "
    "are. Its answers are averages over many plausible models, called draws."
)
LEFT_OUT = "The notes under Cautions say why the others were left out."
INCLUSION = (
    "The probability that each predictor has an effect of its own. Dark bars, above 0.5, are "
    "selected."
)
SENSITIVITY = (
    "How much of the variation in the fitted function is due to each predictor (Sobol indices), if "
    "the predictors varied independently: alone (first order), and with its interactions (total)."
)
DEPENDENCE = "The typical change in the fit when a predictor is averaged over, with 95% intervals."
INTERACTIONS = (
    "A line joins predictors that may act together. A wider line is a stronger interaction, and a "
    "darker one is more probable. A dotted one is too weak to matter."
)
SCALE = " This is measured on {scale}."
CURVES = (
    "Each figure shows {outcome} if every row had that value of one predictor. Shading and bars "
    "are 95% credible intervals, and ticks mark where the data lie. All have one vertical scale."
)
NO_CURVES = "No predictor has an effect clear enough to draw."
ADJUSTMENTS = (
    "Each coefficient is the change on {scale} for one unit of the covariate, or for one level in "
    "place of another. Lower and upper bound its 95% interval."
)
PREDICTIONS = (
    "Each row as predicted from the other rows, with its 95% interval. Perfect predictions would "
    "lie on the grey line. Orange rows fall outside their intervals."
)
CALIBRATION = (
    "Rows are grouped by their predicted chance, each predicted from the other rows. If the "
    "chances can be taken at face value, the dots lie near the grey line."
)
SURVIVAL = "The chance of no event yet, for three of the rows: of high, median and low risk."
NOT_HELD_OUT = (
    "No rows were held back from this fit. Before quoting its accuracy, test it on new rows or by "
    "cross-validation."
)
OUTLIERS = "Probability is that of being an outlier. Expected is the leave-one-out prediction."
ALWAYS = (
    "These are associations in the rows that were given. They do not show that changing a "
    "predictor would change the response.",
    "A predictor that is not selected may still have an effect too small for these rows to show, "
    "or one that a correlated predictor stands in for.",
    "Predictions outside the range of the data are guesses.",
)
# A term is explained if the page uses its key.
GLOSSARY = {
    "AUC": "AUC: the chance that a row with the outcome is given a higher risk than a row without. "
    "1 is perfect, and 0.5 is a coin toss.",
    "calibration slope": "Calibration slope: 1 if the predicted chances can be taken at face "
    "value. Below 1 they are too bold, and above 1 too timid.",
    "concordance": "Concordance: the share of pairs of rows whose events are predicted in the "
    "right order. 1 is perfect, and 0.5 is a coin toss.",
    "ovariate": "Covariate: a column that is always allowed for, with a straight-line effect, so "
    "that the other effects are not due to it.",
    "ross-validation": "Cross-validation: the whole fit is repeated without each part of the rows "
    "in turn, and tested on that part. It shows how well new rows would be predicted.",
    "evidence": "Evidence: clear if a predictor's probability of mattering is at least 0.9 "
    "whatever the chance in the fitting, and probable if it is at least 0.6. Else it is undecided.",
    "nteraction": "Interaction: the effect of one predictor depends on the value of another.",
    "log scale": "Log scale: effects multiply, and do not add. A step of 0.69 is a doubling.",
    "oise": "Noise: the part of the response that the predictors do not explain.",
    "utlier": "Outlier: a row that is much further from its prediction than the noise explains.",
    "square-root": "Square-root scale: the model works on the square root of the response, which "
    "suits amounts whose large values vary most. Effects are turned back into its own units.",
    "Brier": "Brier score: the mean squared gap between a predicted chance and what happened.",
    "censored": "Censored: known only to lie beyond some value, as when follow-up ends early.",
    "chain": "Chains and Monte Carlo error (mc_error): the model is fitted by several random "
    "searches, called chains. The error is how much an answer would change if they were run again.",
    "component": "Component: one smooth piece of the model, of one predictor or a few.",
    "interval": "Credible interval: a range that holds the true value with the stated "
    "probability, if the model is right.",
    "dense": "Dense term: a piece that gives every predictor a small effect, and selects none.",
    "one at a time": "Leave-one-out: each row is predicted from the others, but the predictors "
    "were chosen with all rows. Such figures look better than those on new rows would.",
    "random intercept": "Random intercept: a level of its own for each subject or group, which "
    "allows for rows of one subject being alike.",
    "low-rank": "Low rank: a faster way to fit many rows, which leaves out fine detail.",
    "warm-up": "Warm-up: the first part of each chain, which is thrown away.",
    "probit": "Probit scale: a chance as a standard normal score. A step of 1 takes a chance of "
    "50% to 84%, and a step of 2 takes it to 98%.",
    "RMSE": "RMSE: the typical size of an error, in the response's units. R² is the share of the "
    "response's variance that is predicted: 1 is perfect, and 0 is no better than its average.",
    " sd": "sd: standard deviation.",
}
