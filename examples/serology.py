"""COVID-19 severity from serology: 438 samples of 6 antigens × 11 receptors, in five classes.

The data is from Zohar et al. (2020), as arranged by Tan et al. (2021), and ships with TensorLy.
Samples this small gain nothing from a low rank: the full rank, (6, 11), is the better fit.
This needs the sklearn and tensorly extras.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from tensorly.datasets import load_covid19_serology

from islet_torch.sklearn import ISLETClassifier

data = load_covid19_serology()
x, y = np.asarray(data.tensor), np.asarray(data.ticks[0])
folds = StratifiedKFold(5, shuffle=True, random_state=0)

for rank in ((3, 3), (6, 11)):
    ours = ISLETClassifier(rank)
    print(f"ISLET at rank {rank}: accuracy {cross_val_score(ours, x, y, cv=folds).mean():.3f}")
baseline = GridSearchCV(LogisticRegression(solver="newton-cholesky"), {"C": [0.01, 0.1, 1, 10]}, cv=folds)
print(
    f"L2 logistic on every entry: accuracy {cross_val_score(baseline, x.reshape(len(x), -1), y, cv=folds).mean():.3f}"
)

deceased = np.abs(ours.fit(x, y).coef_[list(ours.classes_).index("Deceased")])
antigen, receptor = np.unravel_index(deceased.argmax(), deceased.shape)
print(f"largest weight for Deceased: {data.ticks[1][antigen]} × {data.ticks[2][receptor]}")
