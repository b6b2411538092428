"""
Inference after selection
=========================

A selected model's p-values are too small. What can be reported in their place?

All data here are simulated, so that we know which findings are false.
"""

import matplotlib.pyplot as plt

import mixedsel

formula = "y ~ . | group"
columns = ["estimate", "conf_low", "conf_high", "p_value"]

# %%
# The trap
# --------
# Here the response is pure noise. We ask for the best three of 500 predictors, and they look convincing,
# because they were picked for looking so.

noise, _ = mixedsel.simulate(n=1000, p=500, n_fixed=0, n_random=0, seed=3)
print(mixedsel.fit(formula, noise, size=3).tidy()[columns].round(3))

# %%
# Split the groups
# ----------------
# ``split_inference`` selects on half of the groups and estimates on the other half, which had no say in the
# choice. Each interval should now cover its true value, zero, about 95 times in 100.

print(mixedsel.split_inference(formula, noise, size=3).tidy()[columns].round(3))

# %%
# Real effects survive the split. In these data, five predictors have a coefficient of 1. The price is half
# the data: intervals are wider, and weak terms can be missed. Fix ``seed`` before looking at any result,
# since trying splits until one pleases is selection again.

data, truth = mixedsel.simulate(n=1200, p=100, seed=4)
honest = mixedsel.split_inference(formula, data, seed=0)
print("true:", truth.fixed_terms)
print(honest.tidy()[columns].round(3))
honest.plot("effects")

# %%
# How firm is the choice?
# -----------------------
# ``stability`` repeats the whole selection on random halves of the groups. Real terms return again and again,
# and accidents seldom do. The frequencies describe the selection, and are not p-values.

stable = mixedsel.stability(formula, data, n_subsamples=30, select="ebic")
print("true random slopes:", truth.random_terms)
print(stable.table.head(8).round(2))
stable.plot()
plt.show()
