// Bundle adjustment as Ceres's manual advises: automatic derivatives, and a Schur complement.

#include <ceres/ceres.h>
#include <ceres/rotation.h>

namespace {

// Snavely's camera: a rotation, a shift, a focal length and two terms of radial distortion.
struct Reprojection {
  const double* seen;

  template <typename T>
  bool operator()(const T* camera, const T* point, T* residuals) const {
    T q[3];
    ceres::AngleAxisRotatePoint(camera, point, q);
    const T depth = q[2] + camera[5];
    const T u = -(q[0] + camera[3]) / depth, v = -(q[1] + camera[4]) / depth;
    const T r2 = u * u + v * v;
    const T scale = camera[6] * (1.0 + r2 * (camera[7] + camera[8] * r2));
    residuals[0] = scale * u - seen[0];
    residuals[1] = scale * v - seen[1];
    return true;
  }
};

}  // namespace

// Adjusts x in place. Each sighting has two offsets into x, its camera's and its point's.
extern "C" void adjust_bundle(double* x, int sightings, const int* offsets, const double* seen,
                              double tolerance, int threads) {
  ceres::Problem problem;
  ceres::Solver::Options options;
  options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
  for (int i = 0; i < sightings; ++i) {
    double *camera = x + offsets[2 * i], *point = x + offsets[2 * i + 1];
    auto* cost =
        new ceres::AutoDiffCostFunction<Reprojection, 2, 9, 3>(new Reprojection{seen + 2 * i});
    problem.AddResidualBlock(cost, nullptr, camera, point);
    options.linear_solver_ordering->AddElementToGroup(point, 0);
    options.linear_solver_ordering->AddElementToGroup(camera, 1);
  }
  options.linear_solver_type = ceres::DENSE_SCHUR;
  options.function_tolerance = tolerance;
  options.max_num_iterations = 200;
  options.num_threads = threads;
  options.logging_type = ceres::SILENT;
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
}
