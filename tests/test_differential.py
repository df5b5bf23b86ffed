"""Random models, criteria and containers on unevenly split rows, against pooled PyTorch.

Each seed draws one study, and runs it under a coordinator and among peers. None may warn.
"""

import copy
import random
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.data import Subset, TensorDataset

import torch_lcc as lcc
from tests.peer.running import NAMES, Peers
from tests.studies.running import Files
from torch_lcc.local.model import snapshot

ROWS, WIDTH, CLASSES = 48, 8, 3


class Steps(nn.Module):
    """Gives a layer for sequences each row as two steps."""

    def __init__(self, layer, inputs=1):
        super().__init__()
        self.layer, self.inputs = layer, inputs

    def forward(self, x):
        result = self.layer(*[x.view(len(x), 2, -1)] * self.inputs)
        return (result[0] if isinstance(result, tuple) else result).flatten(1)


def linear(**options):
    return nn.Linear(WIDTH, WIDTH, **options)


def image(*layers):
    return nn.Sequential(nn.Unflatten(1, (2, 2, 2)), *layers, nn.Flatten())


def frozen_batch_norm():
    layer = nn.BatchNorm1d(WIDTH)
    layer(torch.randn(9, WIDTH))
    return layer.eval()


def tied():
    first, second = linear(), linear()
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


LAYERS = [
    *(nn.Tanh, nn.GELU, nn.SiLU, nn.PReLU, partial(nn.ELU, 0.5), partial(nn.Softmax, 1)),
    *(linear, partial(linear, bias=False), tied, frozen_batch_norm),
    lambda: linear().requires_grad_(False),
    lambda: nn.Sequential(linear(), nn.LeakyReLU(0.2, inplace=True)),
    lambda: nn.Dropout().eval(),
    lambda: nn.LayerNorm(WIDTH),
    lambda: nn.GroupNorm(2, WIDTH),
    lambda: nn.RMSNorm(WIDTH),
    lambda: lcc.nn.Polynomial([0, 1, 0.1]),
    lambda: parametrizations.weight_norm(linear()),
    lambda: parametrizations.spectral_norm(linear()),
    lambda: parametrizations.orthogonal(linear()),
    lambda: prune.random_unstructured(linear(), "weight", 0.3),
    lambda: image(nn.Conv2d(2, 2, 3, padding=1, groups=2, padding_mode="circular")),
    lambda: image(nn.ConvTranspose2d(2, 2, 2, stride=2), nn.MaxPool2d(2)),
    lambda: image(nn.Upsample(scale_factor=2), nn.InstanceNorm2d(2, affine=True), nn.AvgPool2d(2)),
    lambda: Steps(nn.Conv1d(2, 2, 3, padding="same")),
    lambda: Steps(nn.LSTM(4, 2, batch_first=True, bidirectional=True)),
    lambda: Steps(nn.GRU(4, 4, 2, batch_first=True)),
    lambda: Steps(nn.Bilinear(4, 4, 4), inputs=2),
    lambda: Steps(nn.MultiheadAttention(4, 2, batch_first=True), inputs=3),
    lambda: Steps(nn.TransformerEncoderLayer(4, 2, 8, 0, "gelu", batch_first=True)),
]


def focal(outputs, y, gamma, reduce):
    each = F.cross_entropy(outputs, y, reduction="none")
    return reduce((1 - (-each).exp()) ** gamma * each)


def draw_criterion(rng):
    """With its labels, and the layer that a model needs for it."""
    classes, weights = torch.randint(CLASSES, (ROWS,)), torch.rand(CLASSES) + 0.1
    reals, plain = torch.randn(ROWS, CLASSES), nn.Identity()
    binary, how = (reals > 0).float(), {"reduction": rng.choice(["mean", "sum"])}
    ignoring = {"weight": rng.choice([None, weights]), "ignore_index": rng.choice([-100, 1]), **how}
    several = torch.stack([classes, (classes + 1) % CLASSES, torch.full((ROWS,), -1)], 1)
    return rng.choice(
        [
            (nn.CrossEntropyLoss(label_smoothing=rng.choice([0, 0.1]), **ignoring), classes, plain),
            (partial(F.cross_entropy, **ignoring), classes, plain),
            (lambda outputs, y: 2 * F.cross_entropy(outputs, y, **ignoring), classes, plain),
            (nn.CrossEntropyLoss(weights, **how), reals.softmax(1), plain),
            (nn.NLLLoss(**ignoring), classes, nn.LogSoftmax(1)),
            (nn.MultiMarginLoss(2, 0.5, weights, **how), classes, plain),
            (partial(focal, gamma=2, reduce=rng.choice([torch.mean, torch.sum])), classes, plain),
            (nn.MultiLabelMarginLoss(**how), several, plain),
            (nn.MultiLabelSoftMarginLoss(weights, **how), binary, plain),
            (nn.BCEWithLogitsLoss(weights, pos_weight=weights.flip(0), **how), binary, plain),
            (nn.BCELoss(**how), binary, nn.Sigmoid()),
            (nn.SoftMarginLoss(**how), 2 * binary - 1, plain),
            (nn.HingeEmbeddingLoss(0.5, **how), 2 * binary - 1, plain),
            (nn.KLDivLoss(reduction="batchmean"), reals.softmax(1), nn.LogSoftmax(1)),
            (nn.PoissonNLLLoss(False, True, **how), reals.abs().round(), nn.Softplus()),
            (nn.MSELoss(**how), reals, plain),
            (nn.HuberLoss(delta=0.3, **how), reals, plain),
            (partial(F.smooth_l1_loss, beta=0.2, **how), reals, plain),
        ]
    )


def table(x):
    return pd.DataFrame(x.numpy()).add_prefix("c") if x.ndim == 2 else pd.Series(x.numpy())


CONTAINERS = [
    lambda x, y: (x, y),
    lambda x, y: (np.ma.array((x.double() if x.is_floating_point() else x).numpy()), y.numpy()),
    lambda x, y: (table(x), table(y)),
    lambda x, y: [table(part).convert_dtypes(dtype_backend="pyarrow") for part in (x, y)],
    lambda x, y: (pl.from_pandas(table(x)), pl.from_pandas(table(y))),
    lambda x, y: (pa.Table.from_pandas(table(x)), y),
    lambda x, y: Subset(TensorDataset(x, y), range(len(x))),
    lambda x, y: list(zip(x.numpy(), y, strict=True)),
]


def trained(net, loss, lr):
    optimizer, losses = torch.optim.SGD(net.parameters(), lr), []
    for _ in range(2):
        optimizer.zero_grad()
        losses.append(loss(net))
        losses[-1].backward()
        optimizer.step()
    gradients = [p.grad for p in net.parameters() if p.requires_grad]
    return [torch.stack(losses).detach(), torch.cat([x.flatten() for x in gradients])]


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    with Peers(tmp_path_factory.mktemp("peers")) as running:
        yield running


@pytest.mark.parametrize("seed", range(40))
def test_both_kinds_of_study_give_the_pooled_loss_and_gradient(tmp_path, peers, seed):
    rng = random.Random(torch.manual_seed(seed).initial_seed())
    (criterion, y, last), x = draw_criterion(rng), torch.randn(ROWS, 4)
    first = nn.Linear(4, WIDTH)
    if rng.random() < 0.25:
        x, first = torch.randint(30, x.shape), nn.Embedding(30, 2, 0, rng.choice([None, 1]))
    middle = (rng.choice(LAYERS)() for _ in range(3))
    net = nn.Sequential(first, nn.Flatten(), *middle, nn.Linear(WIDTH, CLASSES), last)
    cuts = sorted(rng.sample(range(1, ROWS), 2))
    parts = list(zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True))
    sites = [lcc.Site(net, rng.choice(CONTAINERS)(*part), criterion=criterion) for part in parts]

    exact, train = copy.deepcopy(criterion), partial(trained, lr=1e-3)
    wanted = train(snapshot(net), lambda net: exact(net(x), y))
    files = Files(tmp_path, NAMES[:3])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with files.running(dict(zip(NAMES, sites, strict=False))) as federation:
            results = [train(snapshot(net), federation.loss)]
        results += peers.run(lambda peer: train(snapshot(net), peer.loss), site=sites)
    assert not files.warnings
    for result in results:
        for ours, theirs in zip(result, wanted, strict=True):
            assert (ours - theirs).abs().max() <= 1e-4 * theirs.abs().max(), (net, criterion)
