# Writes the files in this folder: Rscript write.R. It needs only base R. All the data are made up.

by_row <- function(...) matrix(c(...), sqrt(length(c(...))), byrow = TRUE)
unknown <- function(size) matrix(NA, size, size)
model <- function(U, F, C = 0 * U, A = U + F + C) {
  parts <- list(matA = A, matU = U, matF = F, matC = C)
  for (name in names(parts)) {
    colnames(parts[[name]]) <- paste0(substring(name, 4), seq_len(ncol(parts[[name]])))
  }
  parts
}
stages <- function(names, kinds = "active") {
  data.frame(
    MatrixClassOrganized = factor(rep_len(kinds, length(names)), c("prop", "active", "dorm")),
    MatrixClassAuthor = names,
    MatrixClassNumber = seq_along(names)
  )
}
marked <- function(text, encoding) `Encoding<-`(text, encoding)

U <- by_row(0.2, 0, 0.5, 0.8)
F <- by_row(0, 1.5, 0, 0)
pair <- stages(c("young", "adult"))
rows <- list(
  clonal = list(
    model(
      by_row(0.1, 0, 0, 0.3, 0.4, 0.1, 0, 0.3, 0.7),
      by_row(0, 1, 6, 0, 0, 0, 0, 0, 0),
      by_row(0, 0, 0, 0, 0, 0.25, 0, 0, 0)
    ),
    stages(c("seed", marked("peque\xf1a", "latin1"), "\u2265 5 cm"), c("prop", "active", "active"))
  ),
  plain = list(model(U, F), stages(factor(c("young", "adult")))),
  undivided = list(model(unknown(2), unknown(2), unknown(2), U + F), pair),
  unmeasured = list(model(U, by_row(0, NA, 0, 0)), pair),
  overfull = list(model(by_row(0.6, 0, 0.5, 0.8), F), pair),
  unequal = list(model(U, F, A = by_row(0.2, 1.5, 0.5, 0.85)), pair),
  integer = list(model(by_row(0L, 0L, 1L, 0L), by_row(0L, 2L, 0L, 0L), by_row(0L, 0L, 0L, 0L)), pair),
  single = list(model(by_row(0.5), by_row(0.7)), stages("all")),
  postreproductive = list(
    model(diag(0.5, 4) + rbind(0, cbind(diag(0.25, 3), 0)), rbind(c(0, 1, 2, 0), 0, 0, 0)),
    stages(c("adult", " ", NA, "adult"))
  ),
  negative = list(model(by_row(0.2, 0, -0.5, 0.8), F), pair),
  cloneless = list(model(U, F, unknown(2), U + F), stages(as.character(c(1.5, 2)))),
  immortal = list(model(by_row(0.2, 0, 0.5, 1), F), pair),
  misshapen = list(model(diag(0.5, 3), F, 0 * F, U + F), pair)
)
count <- length(rows)
mat <- unname(lapply(rows, `[[`, 1))
classes <- unname(lapply(rows, `[[`, 2))
padded <- function(...) c(..., rep(tail(c(...), 1), count - length(c(...))))

metadata <- data.frame(
  MatrixID = 101:(100 + count),
  SpeciesAccepted = paste("Exemplum", names(rows)),
  Class = factor(padded("Liliopsida", "Mammalia", NA, "Mammalia", "Aves")),
  Authors = padded(
    marked("Mu\xf1oz", "latin1"), "G\u00f3mez", marked("L\xf6we", "UTF-8"), "Bj\xc3\xb8rn", NA, "NA"
  ),
  YearPublication = as.character(2001:(2000 + count)),
  ProjectionInterval = padded("1", "0.5", NA, "1"),
  Lat = padded(-28.5, NA, 10),
  StudyDuration = padded(3L, NA, 5L),
  Checked = padded(TRUE, NA, FALSE),
  Sorted = sort(count:1 + 0.5),
  Entered = as.Date("2020-01-01") + padded(0, NA, 31)
)
version <- list(Version = "0.0.1", DateCreated = "Jan_01_2020", NumberMatrices = count)

# R 3.5 brought version 3 of the format, which has compact vectors and names its encoding.
compadre <- list(metadata = metadata, matrixClass = classes, mat = mat, version = version)
save(compadre, file = "list.RData", version = 3)
save(compadre, file = "list_version_2.RData", version = 2, compress = "bzip2")
save(compadre, file = "list_ascii.RData", ascii = TRUE, compress = "gzip")

parts <- c(matA = "matrix", matU = "matrix", matF = "matrix", matC = "matrix")
setClass("CompadreMat", slots = c(parts, matrixClass = "data.frame"))
setClass("CompadreDB", slots = c(data = "data.frame", version = "list"))
setOldClass(c("tbl_df", "tbl", "data.frame"))
objects <- Map(function(one, table) do.call(new, c("CompadreMat", one, list(matrixClass = table))), mat, classes)
tibble <- structure(
  c(list(mat = objects), metadata),
  row.names = c(NA, -count), class = c("tbl_df", "tbl", "data.frame")
)
comadre <- new("CompadreDB", data = tibble, version = version)
save(comadre, file = "object.RData", compress = "xz")
saveRDS(comadre, "object.rds")

first <- list(metadata = metadata[2, ], matrixClass = classes[2], mat = mat[2])
none <- list(metadata = metadata[0, ], matrixClass = list(), mat = list())
short <- list(metadata = metadata[1:3, ], matrixClass = classes[1:2], mat = mat[1:2])
unmatched <- list(metadata = metadata[1:2, ], matrixClass = classes[1], mat = mat[1:2])
save(first, none, short, unmatched, tibble, file = "several.RData", compress = "xz")

counts <- data.frame(year = 2001:2003, count = c(5, 6, 8))
double <- compiler::cmpfun(function(x) 2 * x)
long <- 1:2e9
save(counts, double, long, U, file = "other.RData")
save(counts, first, file = "workspace.RData")
saveRDS(as.raw(1:3), "raw.rds")
