"""An ordinary NVFlare training script, which knows nothing of veilsum."""

import nvflare.client as flare
import torch


class Net(torch.nn.Sequential):
    def __init__(self):
        torch.manual_seed(0)
        layers = torch.nn.Linear(40, 32, bias=False), torch.nn.BatchNorm1d(32), torch.nn.Tanh()
        super().__init__(*layers, torch.nn.Linear(32, 1))


def main():
    flare.init()
    number, model = int(flare.get_site_name()[-1]), Net()
    torch.manual_seed(number)
    inputs = torch.randn(64, 40) + number / 4
    targets = inputs[:, :number].sum(1, keepdim=True)
    while flare.is_running():
        task = flare.receive()
        if flare.is_submit_model():
            flare.send(flare.FLModel(params=model.state_dict()))
            continue
        model.load_state_dict(task.params)
        metrics = {"accuracy": -torch.nn.functional.mse_loss(model.eval()(inputs), targets).item()}
        if flare.is_evaluate():
            flare.send(flare.FLModel(metrics=metrics))
            continue
        for _ in range(3):
            model.zero_grad()
            torch.nn.functional.mse_loss(model.train()(inputs), targets).backward()
            for parameter in model.parameters():
                parameter.data -= 0.05 * parameter.grad
        meta = {"NUM_STEPS_CURRENT_ROUND": 10 * number**2, "note": "patient 4711"}
        flare.send(flare.FLModel(params=model.state_dict(), metrics=metrics, meta=meta))


if __name__ == "__main__":
    main()
