// XBX regression with one exceedance for each row. The priors come in as data, so that they are
// the package's defaults, and the predictors come in centred.
data {
  int<lower=1> n;
  int<lower=1> p;
  int<lower=1> q;
  int<lower=0> n_low;
  int<lower=0> n_high;
  vector[n] y;  // sorted: the zeros, then the ones, then the rest
  matrix[n, p] X;
  matrix[n, q] Z;
  vector[p] beta_mean;
  vector[p] beta_sd;
  vector[q] gamma_mean;
  vector[q] gamma_sd;
  real<lower=0> nu_shape;
  real<lower=0> nu_rate;
}
parameters {
  vector[p] beta;
  vector[q] gamma;
  real<lower=0> nu;
  vector<lower=0>[n] unit;
}
model {
  int first = n_low + n_high + 1;
  vector[n] u = nu * unit;
  vector[n] mu = inv_logit(X * beta);
  vector[n] phi = exp(Z * gamma);
  vector[n] a = mu .* phi;
  vector[n] b = phi - a;
  vector[n - first + 1] width = 1 + 2 * u[first:n];
  beta ~ normal(beta_mean, beta_sd);
  gamma ~ normal(gamma_mean, gamma_sd);
  nu ~ gamma(nu_shape, nu_rate);
  unit ~ exponential(1);
  for (i in 1:n_low)
    target += beta_lcdf(u[i] / (1 + 2 * u[i]) | a[i], b[i]);
  for (i in (n_low + 1):(first - 1))
    target += beta_lcdf(u[i] / (1 + 2 * u[i]) | b[i], a[i]);
  target += beta_lpdf((y[first:n] + u[first:n]) ./ width | a[first:n], b[first:n]) - sum(log(width));
}
