# Writes geepack.json from study.csv. Run in this folder: Rscript geepack.R
library(geepack)

study <- read.csv("study.csv", stringsAsFactors = TRUE)
study <- study[order(study$participant, study$ear), ]
evaluators <- seq_len(nlevels(study$evaluator))

# geepack cannot build its own design for an unstructured correlation of two measurements: it is a column of ones.
pairs <- matrix(1, sum(table(study$participant) == 2))

fit <- function(structure, zcor = NULL) {
  model <- geeglm(
    threshold ~ 0 + evaluator + age + I(age^2) + hearing + ear,
    data = study, id = participant, corstr = structure, zcor = zcor,
    control = geese.control(epsilon = 1e-10, maxit = 100)
  )
  list(
    effects = unname(coef(model)[evaluators]),
    coefficients = unname(coef(model)[-evaluators]),
    sandwich = model$geese$vbeta[evaluators, evaluators],
    model = model$geese$vbeta.naiv[evaluators, evaluators],
    correlation = unname(c(model$geese$alpha, 0)[1])
  )
}

fits <- list(
  geepack = as.character(packageVersion("geepack")),
  independent = fit("independence"),
  exchangeable = fit("exchangeable"),
  unstructured = fit("unstructured", pairs)
)
jsonlite::write_json(fits, "geepack.json", digits = 13, auto_unbox = TRUE)
