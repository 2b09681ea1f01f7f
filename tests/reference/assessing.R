# Makes assessing.json: lavaan's standardised values, robust errors, tests and fit measures.
# Run from the root of the repository: Rscript tests/reference/assessing.R
library(lavaan)
library(jsonlite)

shipped <- function(name) read.csv(file.path("dynsem", "datasets", paste0(name, ".csv")))
data <- lapply(c(holzinger = "holzinger", holzinger_missing = "holzinger_missing", democracy = "democracy"), shipped)
set.seed(1)
cluster <- rep(1:70, sample(4:12, 70, replace = TRUE))
n <- length(cluster)
x1 <- c(scale(rnorm(n)))  # centred: lavaan's two-level robust errors change with a within-level regressor's mean
w1 <- rnorm(70)
within <- 0.5 * x1 + rt(n, 6)
between <- 0.4 * w1 + rnorm(70, sd = 0.7)
y <- sapply(c(y1 = 1, y2 = 0.8, y3 = 0.7, y4 = 0.6), function(loading)
  loading * (within + between[cluster]) + rnorm(70, sd = 0.5)[cluster] + 0.7 * rt(n, 6))
data$clustered <- round(data.frame(cluster, y, x1, w1 = w1[cluster]), 2)
write.csv(data$clustered, "tests/reference/clustered.csv", row.names = FALSE)

three <- "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
mimic <- paste(three, "visual + textual + speed ~ sex + ageyr", sep = "\n")
cases <- list(
  cfa = list(model = three, data = "holzinger"),
  groups = list(model = mimic, data = "holzinger", group = "school", group_equal = c("loadings", "intercepts")),
  missing = list(model = mimic, data = "holzinger_missing"),
  labels = list(data = "democracy", model = paste(
    "ind60 =~ x1 + x2 + x3", "dem60 =~ y1 + a*y2 + b*y3 + c*y4", "dem65 =~ y5 + a*y6 + b*y7 + c*y8",
    "dem60 ~ p*ind60", "dem65 ~ r*ind60 + q*dem60", "y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8",
    "indirect := p*q", "total := indirect + r", sep = "\n")),
  clustered = list(model = "f =~ y1 + y2 + y3 + y4", data = "clustered", subject = "cluster"),
  two_levels = list(data = "clustered", subject = "cluster",
    model = "level: 1\nfw =~ y1 + y2 + y3 + y4\nfw ~ x1\nlevel: 2\nfb =~ y1 + y2 + y3\ny4 ~~ y4\nfb ~ w1")
)

or_none <- function(words) if (length(words)) words else ""
run <- function(case, ...) {
  missing <- if (anyNA(data[[case$data]])) "ml" else "listwise"
  sem(case$model, data[[case$data]], group = case[["group"]], group.equal = or_none(case$group_equal),
      cluster = case$subject, meanstructure = TRUE, missing = missing, information = "observed",
      ...)
}
keys <- function(table) {
  block <- if (is.null(table$block)) rep(1, nrow(table)) else table$block
  data.frame(lhs = table$lhs, op = table$op, rhs = table$rhs, block = block)
}

describe <- function(case) {
  robust <- run(case, estimator = "MLR")
  single <- robust@Data@nlevels == 1
  if (single) case$subject <- NULL
  plain <- run(case)
  table <- parTable(plain)
  std <- function(type) standardizedSolution(plain, type = type, remove.eq = FALSE)
  estimates <- cbind(keys(table), est = table$est, robust_se = parTable(robust)$se,
    std_lv = std("std.lv")$est.std, std_lv_se = std("std.lv")$se,
    std_all = std("std.all")$est.std, std_all_se = std("std.all")$se)
  mi <- modindices(plain)
  list(
    estimates = estimates[table$op != "==" & table$exo == 0, ],
    measures = as.list(fitMeasures(robust)),
    modindices = if (single) cbind(keys(mi), mi = mi$mi, epc = mi$epc, sepc_all = mi$sepc.all),
    r_squared = unname(unlist(lavTech(plain, "rsquare")))
  )
}

ladder <- function(estimator, partial = "", std.lv = FALSE) {
  words <- c("loadings", "intercepts", "residuals")
  fits <- lapply(0:3, function(k) sem(three, data$holzinger, group = "school", group.equal = or_none(words[seq_len(k)]),
    group.partial = partial, std.lv = std.lv, meanstructure = TRUE, information = "observed", estimator = estimator))
  tests <- lavTestLRT(fits[[1]], fits[[2]], fits[[3]], fits[[4]])
  measures <- t(sapply(fits, fitMeasures, c("npar", "logl", "aic", "bic", "chisq", "df", "cfi", "rmsea", "srmr")))
  data.frame(measures, chisq_diff = tests$`Chisq diff`, df_diff = tests$`Df diff`, pvalue = tests$`Pr(>Chisq)`)
}

scalar <- sem(three, data$holzinger, group = "school", group.equal = c("loadings", "intercepts"))
released <- lavTestScore(scalar)$uni
rows <- parTable(scalar)[match(released$lhs, parTable(scalar)$plabel), ]
hypothesis <- "a == b\np*q == r"
wald <- lapply(c(ML = "ML", MLR = "MLR"), function(estimator)
  lavTestWald(run(cases$labels, estimator = estimator), hypothesis)[c("stat", "df", "p.value")])

write_json(
  list(
    lavaan = as.character(packageVersion("lavaan")),
    cases = lapply(cases, function(case) list(call = case, found = describe(case))),
    ladders = list(plain = ladder("ML"), robust = ladder("MLR"), std_lv = ladder("ML", std.lv = TRUE),
                   partial = ladder("ML", c("x3~1", "x7~1"))),
    score_tests = data.frame(lhs = rows$lhs, op = rows$op, rhs = rows$rhs, chisq = released$X2),
    wald = c(list(text = hypothesis), wald)
  ),
  "tests/reference/assessing.json", digits = I(8), auto_unbox = TRUE, dataframe = "columns", na = "null"
)
