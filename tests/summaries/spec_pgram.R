# Writes the reference values of test_periodogram.py:  Rscript spec_pgram.R > spec_pgram.json
cases <- list(
  list(n = 24, spans = NULL, taper = 0, detrend = FALSE, demean = FALSE, pad = 0, fast = FALSE),
  list(n = 23, spans = NULL, taper = 0.1, detrend = TRUE, demean = FALSE, pad = 0, fast = TRUE),
  list(n = 23, spans = 5, taper = 0.1, detrend = TRUE, demean = FALSE, pad = 0, fast = FALSE),
  list(n = 26, spans = c(3, 7), taper = 0.1, detrend = TRUE, demean = FALSE, pad = 0, fast = TRUE),
  list(n = 20, spans = 4, taper = 0.5, detrend = FALSE, demean = TRUE, pad = 0.33, fast = FALSE),
  list(n = 21, spans = 3, taper = 0.25, detrend = FALSE, demean = FALSE, pad = 1, fast = TRUE),
  list(n = 9, spans = 9, taper = 0.1, detrend = TRUE, demean = FALSE, pad = 0, fast = FALSE)
)
numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
lines <- sapply(cases, function(case) {
  t <- seq_len(case$n)
  x <- (t^3 + 5 * t) %% 17 + t / 4
  power <- do.call(spec.pgram, c(list(x, plot = FALSE), case[-1]))$spec
  sprintf(
    paste0('{"options": {"spans": %s, "taper": %g, "detrend": %s, "demean": %s, "pad": %g, ',
           '"fast": %s},\n "x": %s,\n "power": %s}'),
    if (is.null(case$spans)) "null" else numbers(case$spans), case$taper, tolower(case$detrend),
    tolower(case$demean), case$pad, tolower(case$fast), numbers(x), numbers(power)
  )
})
cat("[", paste(lines, collapse = ",\n"), "]\n", sep = "")
