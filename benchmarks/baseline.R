# One split of the paper's recipe on cv.glmnet, as its authors ran it. Prints its CPU seconds, and Θ̂'s.
# Rscript baseline.R FILE.csv ENDOGENOUS [NODES], for a file with columns y, x_* and z_*.
# With NODES, so many evenly spaced nodes of each matrix are timed, and their time is scaled up.
suppressMessages(library(glmnet))
args <- commandArgs(TRUE)
data <- read.csv(args[1])
data <- data[sapply(data, sd) > 1e-10]
controls <- grep("^x_", names(data), value = TRUE)
X <- scale(as.matrix(data[c(args[2], controls)]))
Z <- scale(as.matrix(data[c(grep("^z_", names(data), value = TRUE), controls)]))
y <- data$y - mean(data$y)
n <- nrow(X)
sampled <- if (length(args) > 2) as.integer(args[3]) else Inf
set.seed(1)

total <- 0
timed <- function(value, factor = 1) {
  total <<- total + factor * sum(system.time(suppressWarnings(value))[1:2])
  value
}
lasso <- function(A, b, folds, intercept)
  as.numeric(coef(cv.glmnet(A, b, foldid = folds, intercept = intercept), s = "lambda.min"))[-1]
draw <- function(rows) sample(rep_len(1:10, rows))
nodewise <- function(D, divisor, intercept) {
  folds <- draw(nrow(D))
  nodes <- unique(round(seq(1, ncol(D), length.out = min(sampled, ncol(D)))))
  timed(t(sapply(nodes, function(j) {
    gamma <- append(-tryCatch(lasso(D[, -j], D[, j], folds, intercept), error = function(e) numeric(ncol(D) - 1)), 1, j - 1)
    gamma / (sum(D[, j] * (D %*% gamma)) / divisor)
  })), ncol(D) / length(nodes))
}
threshold <- function() {
  M <- crossprod(Z, X) / n
  grid <- seq(0, max(abs(M)), length.out = 100)
  loss <- rowSums(replicate(10, {
    train <- sample(n, ceiling(n * (1 - 1 / log(n))))
    a <- crossprod(Z[train, ], X[train, ]) / length(train)
    b <- crossprod(Z[-train, ], X[-train, ]) / (n - length(train))
    sapply(grid, function(cut) norm(a * (abs(a) >= cut) - b, "F"))
  }))
  M * (abs(M) >= grid[which.min(loss)])
}

theta <- nodewise(Z, n, TRUE)
theta_seconds <- total
# At thousands of columns this search alone takes many minutes. Leaving it out favours the baseline.
if (ncol(Z) < 1000 || !is.finite(sampled)) M <- timed(threshold())
if (is.finite(sampled)) {
  # A sample of rows is no matrix to go on with, so hdiv's estimate of the same system stands in.
  system <- matrix(readBin(paste0(args[1], ".system"), "double", ncol(Z) * (ncol(X) + 1)), ncol(Z), byrow = TRUE)
} else {
  e <- eigen((theta + t(theta)) / 2, symmetric = TRUE)
  system <- e$vectors %*% (sqrt(pmax(e$values, 0)) * t(e$vectors)) %*% cbind(crossprod(Z, y) / n, M)
}
theta_m <- nodewise(system[, -1], 1, FALSE)
beta <- timed(lasso(system[, -1], system[, 1], draw(ncol(Z)), FALSE))
cat(total, theta_seconds, "\n")
