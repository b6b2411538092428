"""
Thousands of predictors
=======================

With more predictors than rows, can we find the few that matter, and tell which of them vary by group?

The data are simulated, so the answer is known. The design is that of Thompson, Wand and Wang, *Scalable
Subset Selection in Linear Mixed Models*: 5 of the correlated predictors have an effect, and 3 of those
effects differ between the 100 groups. The noise is as strong as the signal.
"""

import matplotlib.pyplot as plt
import numpy as np

import mixedsel

data, truth = mixedsel.simulate(n=1000, p=3000, seed=1)
formula = "y ~ . | group"

# %%
# Look at the path
# ----------------
# As the penalty λ falls, terms and their random slopes come in. Real effects raise the
# log-likelihood by a lot. After them come predictors that fit the noise, and the extended BIC turns upwards.

path = mixedsel.fit_path(formula, data, max_terms=12)
print(path.table[["lam", "n_fixed", "n_random", "llf", "ebic", "entered"]].head(14).round(1).to_string())
path.plot()

# %%
# Choose a model
# --------------
# The default's criterion, a modified BIC, allows for the number of candidates. With this many it also
# cross-validates, in case many weak effects predict better than a few clear ones. ``select="ebic"`` skips the
# folds, and is much faster.

res = mixedsel.fit(formula, data)
print("fixed,  true: ", truth.fixed_terms)
print("fixed,  found:", res.fixed_terms)
print("random, true: ", truth.random_terms)
print("random, found:", res.random_terms)

# %%
# The penalty counts terms and does not shrink them, so the estimates lie around the true value of 1.

res.plot("effects")

# %%
# What the random slopes are worth
# --------------------------------
# We draw new rows from the same groups, and compare with a selection that allows a random intercept only.
# No model can expect to beat the noise variance.

test = truth.sample(1000, seed=2)
intercept_only = mixedsel.fit("y ~ . + (1 | group)", data, select="ebic")
for name, model in [("random intercept only", intercept_only), ("with random slopes", res)]:
    print(f"{name:22} mean squared error {np.mean((test['y'] - model.predict(test)) ** 2):5.2f}")
print(f"{'noise variance':41} {truth.scale:5.2f}")
plt.show()
