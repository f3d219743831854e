# Makes french_mtpl2.csv.xz, with the cleaning and the split of Wuthrich and Merz (2023).
#
# Usage: Rscript examples/french_data.R freMTPL2freq.rda freMTPL2sev.rda
#
# It needs the edition of CASdatasets' freMTPL2freq that has 678,013 rows.

for (file in commandArgs(trailingOnly = TRUE)) load(file)
if (nrow(freMTPL2freq) != 678013) stop("This edition does not have the benchmark's 678,013 rows.")

policies <- freMTPL2freq[order(as.numeric(as.character(freMTPL2freq$IDpol))), ]
owners <- match(
  as.numeric(as.character(freMTPL2sev$IDpol)), as.numeric(as.character(policies$IDpol))
)
# The column ClaimNb also counts claims that have no amount, so it is not used.
policies$claims <- tabulate(owners, nrow(policies))
policies$years <- pmin(policies$Exposure, 1)
policies <- policies[policies$claims <= 5, ]

suppressWarnings(RNGversion("3.5.0"))
set.seed(500)
n <- nrow(policies)
policies$test <- as.integer(!seq_len(n) %in% sample(n, round(0.9 * n)))
stopifnot(n == 678007, tapply(policies$claims, policies$test, sum) == c(23738, 2645))

columns <- c(
  "claims", "years", "Area", "VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas",
  "Density", "Region", "test"
)
write.csv(policies[columns], xzfile("french_mtpl2.csv.xz", compression = 1), row.names = FALSE)
