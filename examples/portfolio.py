"""Learn to invest under limits on risk and on trading: python examples/portfolio.py [FOLDER]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

torch.manual_seed(0)
markets, assets, days, risk_limit, turnover_limit = 32, 6, 150, 0.011, 0.15
exposure = 0.01 * torch.cat([torch.linspace(0.2, 1.5, assets)[None], 1.2 * torch.eye(assets)])
risk = td.Preimage(td.Ball(risk_limit), exposure)  # The standard deviation of a day's return.
limits = td.DykstraProjection(td.Simplex(), risk)

manager = torch.nn.Linear(assets, assets, bias=False)
optimizer = torch.optim.Adam(manager.parameters(), lr=0.02)
held, signal = torch.full((markets, assets), 1 / assets), torch.randn(markets, assets)
weights, gains = [held], []
for _ in range(days):
    signal = 0.95 * signal + 0.3 * torch.randn(markets, assets)
    returns = 0.004 * signal + torch.randn(markets, assets + 1) @ exposure
    chosen = limits(manager(signal), td.L1Ball(turnover_limit, center=held))
    gain = ((chosen - 1 / assets) * returns).sum(-1).mean()
    optimizer.zero_grad()
    (-gain).backward()
    optimizer.step()
    held = chosen.detach()
    weights.append(held)
    gains.append(gain.item())
record = torch.stack(weights)
risks, trades = (record @ exposure.T).norm(dim=-1), record.diff(dim=0).abs().sum(-1)
print(f"largest risk {risks.max():.4f}, largest turnover {trades.max():.4f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
left.plot(100 * torch.tensor(gains).cumsum(0))
left.set(title="gain over equal weights, %", xlabel="day")
middle.stackplot(range(days + 1), record[:, 0].T)
middle.set(title="one market's weights", xlabel="day")
right.plot(trades[:, 0] / turnover_limit, label="turnover")
right.plot(risks[1:, 0] / risk_limit, label="risk")
right.set(title="share of each limit", xlabel="day", ylim=(0, 1.05))
right.legend(loc="lower right")
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "portfolio.png")
