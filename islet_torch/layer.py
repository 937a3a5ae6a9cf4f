"""The layer: a Tucker-structured linear map, fitted by ISLET or by gradient."""

import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from islet_torch.fitting.lift import Fit
from islet_torch.fitting.options import MEMORY_LIMIT, START_RANK, Options
from islet_torch.fitting.report import FitReport
from islet_torch.interop import read_tensorly, write_tensorly
from islet_torch.job import Inputs, checked_start
from islet_torch.passes.batches import Keys, as_tensor, moved
from islet_torch.passes.precision import exact_arithmetic, is_lowered
from islet_torch.passes.session import Job, run
from islet_torch.passes.team import Team
from islet_torch.sketching.layout import permute_modes
from islet_torch.sketching.model import Model
from islet_torch.sketching.moments import Columns
from islet_torch.state import FORMAT_VERSION, check_version, resize, write
from islet_torch.tucker.algebra import expand, project
from islet_torch.tucker.rank import Rank, checked_rank, feasible_rank, is_integer

MOST_PARAMETERS = 2**29


class ISLETLayer(nn.Module):
    """A linear map from a tensor to one or more outputs, whose coefficient has low Tucker rank.

    Args:
        shape: the shape of one sample, with at least two modes.
        rank: one int for all modes (capped where a mode is too small), one int for each mode, or
            ``"auto"`` to let ``fit`` choose.
        n_covariates: the number of scalar covariates beside the tensor.
        bias: whether there is an intercept. Without one, nothing is centred.
        out_features: the number of responses or classes, which share the factors. With None the
            output has no such axis.

    Attributes:
        core: (*rank), or (out_features, *rank).
        factors: (size, rank) for each mode.
        bias: (1,) or (out_features,), or None.
        covariate_weight: (n_covariates,) or (out_features, n_covariates), or None.
        support: (sum of the sizes,): the rows of the factors that may be non-zero.
    """

    support: Tensor
    format_version: Tensor
    # Whether reset_parameters has been called since the last fit or load. Internal to the package.
    was_reset = False

    def __init__(
        self,
        shape: Sequence[int],
        rank: int | Sequence[int] | Literal["auto"],
        *,
        n_covariates: int = 0,
        bias: bool = True,
        out_features: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not hasattr(shape, "__len__") or not all(map(is_integer, shape)):
            raise TypeError(f"shape must be a sequence of ints, such as (32, 32, 32); got {shape!r}")
        if len(shape) < 2 or min(shape) < 1:
            raise ValueError(f"shape must have at least 2 modes, each of size 1 or more; got {tuple(shape)}")
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point type; got {dtype}")
        self.shape = tuple(int(size) for size in shape)
        self.n_covariates = _count("n_covariates", n_covariates, 0)
        self.out_features = None if out_features is None else _count("out_features", out_features, 1)
        self._auto_rank = isinstance(rank, str) and rank == "auto"
        outputs, lead = self.out_features or 1, () if self.out_features is None else (self.out_features,)
        if self._auto_rank:
            sizes = feasible_rank([START_RANK] * len(shape), self.shape, outputs)
        else:
            sizes = checked_rank(rank, self.shape, outputs)

        count = outputs * (prod(sizes) + self.n_covariates) + sum(p * r for p, r in zip(self.shape, sizes, strict=True))
        if count > MOST_PARAMETERS:
            raise ValueError(
                f"a layer of shape {self.shape} and rank {sizes} with {outputs:,} outputs would have {count:,} "
                f"parameters, above the limit of {MOST_PARAMETERS:,}: lower the rank or the other sizes"
            )

        def parameter(*size: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(size, device=device, dtype=dtype))

        self.core = parameter(*lead, *sizes)
        self.factors = nn.ParameterList(parameter(p, r) for p, r in zip(self.shape, sizes, strict=True))
        self.bias = parameter(outputs) if bias else None
        self.covariate_weight = parameter(*lead, n_covariates) if n_covariates else None
        self.register_buffer("support", torch.empty(sum(self.shape), dtype=torch.bool, device=device))
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device=device))
        self.reset_parameters()
        self.was_reset = False

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start at random: factors with columns of about unit norm, and outputs of variance about 1 / 3."""
        for factor in self.factors:
            factor.normal_(std=len(factor) ** -0.5)
        self.core.normal_(std=(3 * prod(factor.shape[1] for factor in self.factors)) ** -0.5)
        for parameter in (self.bias, self.covariate_weight):
            if parameter is not None:
                parameter.zero_()
        self.support.fill_(True)
        self.format_version.fill_(FORMAT_VERSION)
        self.was_reset = True

    @property
    def rank(self) -> Rank:
        """The Tucker rank. After a fit with ``rank="auto"``, the rank that was chosen."""
        if self._auto_rank and not self.core.is_meta:
            # While DDP trains a chosen rank, the factors carry columns of zeros.
            return tuple(max(1, int(factor.any(0).sum())) for factor in self.factors)
        return tuple(factor.shape[1] for factor in self.factors)

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        """Map ``x`` (batch, *shape) and ``covariates`` (batch, n_covariates) to (batch,) or (batch, out_features).

        For a classifier these are logits. Any number of batch axes is allowed, including none.
        """
        if torch.compiler.is_compiling():
            return self._map(x, covariates)
        x, covariates = self._input(x, "x"), None if covariates is None else self._input(covariates, "covariates")
        # Products that round their inputs to fewer bits lose the signal under any offset.
        with exact_arithmetic(x.device, autocast=True) if is_lowered(x.device) else nullcontext():
            return self._map(x, covariates)

    def _input(self, value: Any, name: str) -> Tensor:
        if isinstance(value, Tensor) and not isinstance(value, torch.masked.MaskedTensor):
            return value
        return moved(as_tensor(value, name), self.core.device, self.core.dtype)

    def _map(self, x: Tensor, covariates: Tensor | None) -> Tensor:
        order = len(self.shape)
        if tuple(x.shape[-order:]) != self.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but the layer expects (batch, *{self.shape})")
        batch = x.shape[:-order]
        body = _body(x.reshape(-1, *self.shape).to(self.core.dtype), self._factors())
        weight = self.core.reshape(self.out_features or 1, -1)
        output = nn.functional.linear(body.flatten(1), weight, self.bias).reshape(*batch, weight.shape[0])
        if self.covariate_weight is not None:
            if self.n_covariates == 1 and covariates is not None and covariates.ndim == len(batch):
                covariates = covariates.unsqueeze(-1)
            if covariates is None or covariates.shape != (*batch, self.n_covariates):
                found = "none were given" if covariates is None else f"they have shape {tuple(covariates.shape)}"
                raise ValueError(f"the layer needs covariates of shape {(*batch, self.n_covariates)}, but {found}")
            weight = self.covariate_weight.reshape(-1, self.n_covariates)
            output = output + nn.functional.linear(covariates.to(weight.dtype), weight)
        elif covariates is not None and covariates.numel():
            raise ValueError("covariates were given, but the layer has n_covariates=0: build it with their number")
        return output.squeeze(-1) if self.out_features is None else output

    def coefficient(self) -> Tensor:
        """The dense coefficient (*shape) or (out_features, *shape), in the units of the raw input."""
        if self.out_features is None:
            return expand(self.core[None], self._factors())[0]
        return expand(self.core, self._factors())

    def fit(
        self,
        x: Any,
        y: Any = None,
        covariates: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        sketch: Literal["auto", "importance", "wide"] = "auto",
        passes: int | Literal["auto"] = 2,
        ridge: float | Literal["auto"] = "auto",
        family: Literal["gaussian", "binomial", "multinomial", "poisson"] = "gaussian",
        sparse_modes: Sequence[int] = (),
        sparse_penalty: float | Literal["auto"] = "auto",
        sparse_refit: bool = True,
        whiten: bool = False,
        max_rank: int | Sequence[int] | None = None,
        rank_rule: Literal["noise", "cross"] = "noise",
        lasso: float | Literal["auto"] | None = None,
        class_weight: Literal["balanced"] | Sequence[float] | None = None,
        init: Any = None,
        probe_data: Any = None,
        backbone: nn.Module | None = None,
        keys: Keys | None = None,
        distributed: bool = True,
        process_group: Any = None,
        backend: Literal["auto", "fused", "torch"] = "auto",
        memory_limit: float = MEMORY_LIMIT,
        progress: bool = True,
        standard_errors: bool = False,
        resume: str | os.PathLike[str] | None = None,
    ) -> FitReport:
        """Estimate every parameter by ISLET. If the fit fails, the layer stays as it was.

        Args:
            x: anything re-iterable that yields ``(x, y)``, then any covariates, weights and groups, with None
                for those in between; or, with ``y``, a tensor, array or memmap (samples, *shape).
            y: (samples,) or (samples, out_features); class numbers (samples,) for "multinomial".
            covariates: (samples, n_covariates).
            sample_weight: (samples,). Under a numeric penalty, whole numbers act as repeated rows. Under an
                automatic one only their ratios matter.
            groups: (samples,), numbers or text. Samples of one group, such as a patient's scans, are held out together
                when the fit judges its choices.
            sketch: "importance" for the paper's directions, "wide" for the learned prior. "auto" takes the first for
                white data, and for large data that is only weakly correlated.
            passes: how often to read the data, counting the first pass, or "auto" to go on while it helps.
            ridge: the penalty on the coefficient's squared norm: scikit-learn's ``alpha``, or 1 / ``C``.
            family: least squares; logistic for labels 0 and 1; softmax over ``out_features`` classes; or
                log-linear for counts.
            sparse_modes: the modes in which most rows of the coefficient are zero.
            sparse_penalty: the group lasso's penalty.
            sparse_refit: False gives the paper's literal sparse estimator, without the joint refit.
            whiten: estimate and undo the correlation along each mode.
            max_rank: the most that ``rank="auto"`` may choose. By default the wide sketch's width; along the
                paper's directions 6, or less for few samples.
            rank_rule: "cross" chooses the rank by the paper's rule.
            lasso: outside least squares, an L1 penalty on the core in place of the ridge penalty.
            class_weight: "balanced", or one weight for each class.
            init: a coefficient tensor or a fitted layer, which stands in for the first pass.
            probe_data: a loader, or a tuple of arrays, for the first pass alone (sample splitting).
            backbone: a module whose output for ``x`` is the layer's input. It runs in eval mode.
            keys: where batches are dictionaries, the keys of x, y, any covariates (or None) and any weights.
            distributed: False fits on this process's data alone, even under torch.distributed.
            process_group: the processes that share the fit; by default all.
            backend: "fused" for the CPU kernels, "torch" for plain PyTorch. "auto" takes the
                kernels on CPU unless the data is small.
            memory_limit: the largest Gram matrix to allow, in bytes.
            progress: whether a long pass shows a bar on a terminal.
            standard_errors: add them to the report. They hold for a converged least-squares fit of uncorrelated
                entries; any other fit is refused or warned of.
            resume: a file for the progress after each pass. The same call carries on from it, and then removes it.
        """

        def make_job() -> Job[list[Fit]]:
            self._check_writable()
            options = Options(
                passes,
                ridge,
                family,
                sparse_modes,
                sparse_penalty,
                sparse_refit,
                whiten,
                max_rank,
                rank_rule,
                lasso,
                class_weight,
                memory_limit,
                sketch,
                standard_errors,
            )
            start = init.coefficient() if isinstance(init, ISLETLayer) else init
            start = None if start is None else checked_start(start, self.shape, self.out_features)
            inputs = Inputs(x, (y, covariates, sample_weight, groups), start, probe_data, backbone, keys, resume)
            return inputs.job(self.describe(), options, self.core.device, backend, progress)

        team = Team(self.core.device, distributed, process_group)
        (fit,) = run(team, make_job)
        self.adopt(fit)
        if resume is not None and team.index == 0:
            Path(resume).unlink(missing_ok=True)
        if fit.report.answer == "none":
            warnings.warn("no signal found: the coefficient was set to zero", stacklevel=2)
        for note in fit.report.notes:
            if "standard errors" in note:
                warnings.warn(note, stacklevel=2)
        return self._shaped(fit.report)

    def to_tensorly(self) -> Any:
        """The coefficient as a TensorLy ``TuckerTensor``, in TensorLy's current backend.

        With ``out_features``, mode 0 indexes the outputs and has the identity as its factor.
        """
        return write_tensorly(self.core, self._factors())

    @classmethod
    def from_tensorly(
        cls, tucker: Any, *, has_outputs: bool = False, n_covariates: int = 0, bias: bool = True
    ) -> "ISLETLayer":
        """A layer whose coefficient is a TensorLy ``TuckerTensor``, or any ``(core, factors)``.

        With ``has_outputs``, mode 0 indexes the outputs. The intercept and covariates start at zero.
        """
        exact = read_tensorly(tucker, has_outputs)
        layer = cls(
            [len(factor) for factor in exact.factors],
            exact.rank,
            n_covariates=n_covariates,
            bias=bias,
            out_features=len(exact.core) if has_outputs else None,
            device=exact.core.device,
            dtype=exact.core.dtype,
        )
        write([(layer.core, exact.core.reshape(layer.core.shape)), *zip(layer.factors, exact.factors, strict=True)])
        return layer

    def extra_repr(self) -> str:
        return (
            f"shape={self.shape}, rank={self.rank}, n_covariates={self.n_covariates}, "
            f"bias={self.bias is not None}, out_features={self.out_features}"
        )

    def _factors(self) -> list[Tensor]:
        """The factors, masked so that fine-tuning cannot leave the support."""
        masks = self.support.split(list(self.shape))
        return [factor * mask[:, None] for factor, mask in zip(self.factors, masks, strict=True)]

    def describe(self) -> Model:
        """The form that a fit must have. Internal to the package, as is ``adopt``."""
        columns = Columns(self.bias is not None, self.n_covariates, self.out_features or 1)
        dtype = torch.float64 if self.core.dtype == torch.float64 else torch.float32
        return Model(self.shape, None if self._auto_rank else self.rank, columns, dtype)

    def _check_writable(self) -> None:
        parameters = [self.core, *self.factors, self.bias, self.covariate_weight]
        if any(type(each) is not nn.Parameter or each.is_meta for each in parameters if each is not None):
            raise ValueError(
                "a parameter of the layer is parametrized, pruned, sharded or on the meta device, so a fit could "
                "not be written into it: fit the plain layer first, and apply that afterwards"
            )

    def _shaped(self, report: FitReport) -> FitReport:
        """The report with each standard error like its parameter."""
        if report.standard_errors is None:
            return report

        def like(errors: Tensor | None, parameter: Tensor | None, shape: Sequence[int] = ()) -> Tensor | None:
            if errors is None or parameter is None:
                return None
            return moved(errors, parameter.device, parameter.dtype).reshape(tuple(shape or parameter.shape))

        return replace(
            report,
            standard_errors=like(report.standard_errors, self.core, self.core.shape[: -len(self.shape)] + self.shape),
            bias_standard_errors=like(report.bias_standard_errors, self.bias),
            covariate_standard_errors=like(report.covariate_standard_errors, self.covariate_weight),
        )

    def adopt(self, fit: Fit) -> None:
        tucker = fit.tucker
        lead = 0 if self.out_features is None else slice(None)
        rows = [
            mask if mode in fit.report.support else torch.ones_like(mask) for mode, mask in enumerate(tucker.support())
        ]
        pairs = [(self.core, tucker.core[lead]), *zip(self.factors, tucker.factors, strict=True)]
        pairs += [
            (self.bias, fit.bias),
            (self.covariate_weight, fit.covariate_weight[lead]),
            (self.support, torch.cat(rows)),
        ]
        write([(target, value) for target, value in pairs if target is not None])
        self.was_reset = False

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        check_version(int(state_dict.get(prefix + "format_version", FORMAT_VERSION)))
        core = state_dict.get(prefix + "core")
        self.was_reset = self.was_reset and core is None
        if self._auto_rank and core is not None:
            factors: list[Any] = [state_dict.get(f"{prefix}factors.{mode}") for mode in range(len(self.shape))]
            lead, rank = core.shape[: -len(self.shape)], core.shape[-len(self.shape) :]
            shapes = [getattr(factor, "shape", None) for factor in factors]
            if lead == self.core.shape[: -len(self.shape)] and shapes == list(zip(self.shape, rank, strict=False)):
                for target, saved in zip([self.core, *self.factors], [core, *factors], strict=True):
                    resize(target, saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _body(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Project a batch on the factors. Images in Fortran order are not transposed first."""
    if torch.compiler.is_compiling() or x.stride(1) >= x.stride(-1):
        return project(x, factors)
    reverse = tuple(reversed(range(len(factors))))
    return permute_modes(project(permute_modes(x, reverse), factors[::-1]), reverse)


def _count(name: str, value: Any, least: int) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an int; got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    return int(value)
