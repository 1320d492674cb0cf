"""Check an installation: fit the simulated forest and print the summary."""

from . import datasets, ibee

if __name__ == "__main__":
    model = ibee("tree92 ~ tree64 + alt + ns_slope", datasets.make_forest(), ["x", "y"])
    print(model.fit().summary())
