# Sample latent.stan once for each seed read from standard input. Arguments: the model, and a
# folder that holds data.R and receives draws.csv. Prints the seconds spent in warm-up and sampling.
arguments <- commandArgs(trailingOnly = TRUE)
boost <- if (dir.exists("/usr/include/boost")) "/usr/include"  # Debian's BH has no headers
model <- rstan::stan_model(arguments[1], boost_lib = boost)
data <- rstan::read_rdump(file.path(arguments[2], "data.R"))
input <- file("stdin", "r")
while (length(seed <- readLines(input, 1))) {
  fit <- rstan::sampling(model, data, pars = c("beta", "gamma", "nu"), chains = 4, cores = 2,
                         seed = as.integer(seed), refresh = 0, init_r = 1)
  write.csv(as.matrix(fit, pars = c("beta", "gamma", "nu")), file.path(arguments[2], "draws.csv"),
            row.names = FALSE)
  cat("seconds", sum(rstan::get_elapsed_time(fit)), "\n")
  flush(stdout())
}
