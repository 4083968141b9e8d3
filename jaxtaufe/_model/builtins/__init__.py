"""The paper's models. Each file is an ordinary model file that uses the public interface alone."""

# Name, with a run length that shows the model's behaviour.
T_END = {
    "titration-circuit": 20.0,
    "three-state": 100.0,
    "bimodal-switch": 100.0,
    "quadratic-ou": 10.0,
    "hill-switch": 100.0,
    "rectified-ou": 10.0,
    "absolute-ou": 10.0,
}
