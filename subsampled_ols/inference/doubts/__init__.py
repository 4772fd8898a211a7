"""Signs that standard errors cannot be trusted. docs/calibration.md has the evidence for each.

Each line gives a warning, its rule, and after a semicolon when it is severe.

- HC3 is too small: It was asked for by name, and fails its check; By a factor over 5.
- Skewed residuals: Without that check: 10 x skewness² exceeds a coefficient's effective number of
  rows, (Σv)²/Σv², where v are the rows' shares in its variance were all errors alike; Skewness over
  5.
- Skewed data: For ``beta0``, with that check: the same rule on all rows, for a coefficient that
  owes over 15% of its variance to the data. A binomial fit needs 20 x skewness², which is about 20
  events.
- Far-out rows: UNIF and PL: under 10 effective rows, where the rows' weights in the coefficient
  have a kurtosis over 30.
- No event: A level's sampled rows, or all of them, have no residuals; Always.
- One row decides: A row that was not certain has leverage 1 in the sample.
- Uneven gaps: One of two permutation tests at the 1% level ties a plan's missing measurements to
  its columns; One trend has z over 4.5.
- Overdispersion: For a Poisson or binomial fit with ``nonrobust``: Pearson's dispersion exceeds 1.2
  by more than chance; It is over 5.
- Classical errors: For FULL with ``nonrobust``: a coefficient's robust error is over 1.2 times its
  classical one, and by more than chance.
- A heap: For a quantile: over 5% of the rows within a bandwidth of it belong to a value that 3% of
  all responses share, and far more than share its neighbours; Always.
- A thin tail: For a quantile: under 20 of a coefficient's effective rows lie beyond it; Under 10p
  of all rows do.
- Ties: More responses lie on the fitted quantile than its bandwidth spans; Always.
- A proxy that seldom errs: The sampling variance is less than two wrong guesses would give; Always.
- A proxy's far values: They move a coefficient by more than its sampling error; Always.
- A rare answer: Without a proxy or the check of HC3: the sampling variance of a yes-or-no response
  is less than four of its rarer answers would give.
- Few sampled clusters: With ``cluster=``: a coefficient has under 10 degrees of freedom.
- A narrower population: A plan without ``weights`` or ``subset`` dropped over 5% as many rows as it
  kept, and the fit does not use all its columns; Always.
- r is small for p: r < 10p.
- Few rows left out: Under 20, for target ``ols``.
- Few clusters: For ``cluster``: under 30, or under 10 effective ones for a coefficient; Under 5
  effective ones.
- Doubtful dummies: One of the two rules beside this, for a term of six or more dummies. It takes
  one line; As those are.
- A clustered variance collapses: It is below 0.15 of the unclustered one; Always.
"""
