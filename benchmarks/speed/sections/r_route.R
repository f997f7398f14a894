# Both stages with geepack and mvtnorm. Usage: Rscript r_route.R STUDY.csv; prints JSON.
# Loading the packages and reading the file are not timed.
library(geepack)
library(mvtnorm)

study <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
set.seed(1)

started <- proc.time()[["elapsed"]]
model <- geeglm(
  value ~ 0 + evaluator + age + I(age^2) + hearing,
  data = study, id = participant, corstr = "exchangeable"
)
left <- seq_len(nlevels(study$evaluator))
effects <- unname(coef(model)[left])
covariance <- model$geese$vbeta[left, left]
fitted <- proc.time()[["elapsed"]]

steps <- NULL
for (step in 1:10) {
  m <- length(left)
  g <- floor(0.2 * m)
  weights <- numeric(m)
  weights[order(effects[left])[(g + 1):(m - g)]] <- 1 / (m - 2 * g)
  contrast <- diag(m) - matrix(weights, m, m, byrow = TRUE)
  variance <- contrast %*% covariance[left, left] %*% t(contrast)
  variance <- (variance + t(variance)) / 2
  squares <- drop(contrast %*% effects[left])^2 / diag(variance)
  quantile <- qmvnorm(0.95, tail = "both.tails", corr = cov2cor(variance))$quantile
  steps <- rbind(steps, data.frame(
    candidates = levels(study$evaluator)[left[which.max(squares)]],
    statistics = max(squares),
    critical_values = quantile^2
  ))
  left <- left[-which.max(squares)]
}
finished <- proc.time()[["elapsed"]]

last <- max(0, which(steps$statistics > steps$critical_values))
answer <- c(as.list(steps), list(
  flagged = I(steps$candidates[seq_len(last)]),
  fit_seconds = fitted - started,
  test_seconds = finished - fitted
))
cat(jsonlite::toJSON(answer, digits = NA, auto_unbox = TRUE))
